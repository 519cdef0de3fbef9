package main

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestRuns(t *testing.T) {
	t.Chdir(t.TempDir())
	require.NoError(t, run(t.Context()))
	require.FileExists(t, "tenants/acme_db.db")
}
