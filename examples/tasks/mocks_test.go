package tasks

import (
	"testing"

	"github.com/golang/mock/gomock"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/mocks"
)

func TestMockingABusyPool(t *testing.T) {
	db := mocks.NewMockQuerier(gomock.NewController(t))
	db.EXPECT().Exec(gomock.Any(), connectionpool.Auth{}, "acme", gomock.Any(), "hello").Return(nil, connectionpool.ErrAcquireTimeout)

	var service connectionpool.Querier = db
	_, err := service.Exec(t.Context(), connectionpool.Auth{}, "acme", "INSERT INTO notes VALUES ($1)", "hello")
	require.ErrorIs(t, err, connectionpool.ErrAcquireTimeout)
}
