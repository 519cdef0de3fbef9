package list_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/internal/list"
)

type item struct{ link list.Link[item] }

func TestDrawnChangesAgreeWithSlices(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var items [6]item
	var lists [2]list.List[item]
	var want [2][]*item
	for range 2000 {
		it, which := &items[random.IntN(len(items))], random.IntN(len(lists))
		it.link.Item = it
		model := func(in bool) {
			for i := range want {
				want[i] = slices.DeleteFunc(want[i], func(other *item) bool { return other == it })
			}
			if in {
				want[which] = append(want[which], it)
			}
			require.Equal(t, in, it.link.Linked())
		}
		switch random.IntN(3) {
		case 0:
			lists[which].PushBack(&it.link)
			model(true)
		case 1:
			lists[which].Set(&it.link, true)
			if !slices.Contains(want[which], it) {
				model(true)
			}
		default:
			lists[which].Set(&it.link, false)
			model(false)
		}

		for i := range lists {
			backward := slices.Collect(lists[i].Backward)
			slices.Reverse(backward)
			require.True(t, slices.Equal(want[i], slices.Collect(lists[i].All)) && slices.Equal(want[i], backward))
			require.Equal(t, len(want[i]), lists[i].Len())
		}
	}
}

func TestALoopMayRemoveItsItem(t *testing.T) {
	var l list.List[item]
	var items [3]item
	for i := range items {
		items[i].link.Item = &items[i]
		l.PushBack(&items[i].link)
	}
	require.Same(t, &items[1], l.Front().link.Next())
	require.Same(t, &items[2], l.Back())
	for it := range l.All {
		it.link.Remove()
	}
	require.Nil(t, l.Front())
}
