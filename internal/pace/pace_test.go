package pace_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/connectionpool/connectionpool/internal/pace"
)

const ms = time.Millisecond

// round fills the window, finishes each move after what took gives for that many at once, and returns how many it was.
func round(w *pace.Window, most int, took func(atOnce int) time.Duration) int {
	var moves []pace.Move
	for w.HasRoom() && len(moves) < most {
		moves = append(moves, w.Start())
	}
	for i := range moves {
		moves[i].Finish(took(len(moves)))
	}
	return len(moves)
}

func distant(int) time.Duration { return 50 * ms }

func TestTheWindowWidensForADistantServer(t *testing.T) {
	var w pace.Window
	assert.Equal(t, 2, round(&w, 1000, distant))
	for range 10 {
		round(&w, 1000, distant)
	}
	assert.Greater(t, round(&w, 1000, distant), 20)
}

func TestTheWindowStaysNarrowWhereMovesSlowEachOther(t *testing.T) {
	var w pace.Window
	twoCores := func(atOnce int) time.Duration { return time.Duration(max(atOnce, 2)) * 5 * ms }
	for range 50 {
		assert.LessOrEqual(t, round(&w, 1000, twoCores), 4)
	}
}

func TestTheWindowStaysNearWhatWasTried(t *testing.T) {
	var w pace.Window
	for range 100 {
		round(&w, 1, distant)
	}
	assert.Equal(t, 4, round(&w, 1000, distant))
}

func TestOneSlowMoveDoesNotSetThePace(t *testing.T) {
	var w pace.Window
	round(&w, 1, distant)
	round(&w, 1, func(int) time.Duration { return time.Minute })
	usual, known := w.Usual()
	assert.True(t, known)
	assert.Less(t, usual, 100*ms)
}

func TestAnAbandonedMoveLeavesTheWindowOnce(t *testing.T) {
	var w pace.Window
	hung := w.Start()
	w.Start()
	assert.False(t, w.HasRoom())
	hung.Abandon()
	assert.Nil(t, hung.Window())
	hung.Finish(ms)
	assert.Equal(t, 1, w.Moving())
}
