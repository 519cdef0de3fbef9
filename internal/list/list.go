// Package list is a doubly linked list whose links are fields of its items.
// Unlike container/list it is typed, and adding an item allocates nothing.
package list

// A Link is an item's place in at most one List.
type Link[T any] struct {
	Item       *T
	list       *List[T]
	prev, next *Link[T]
}

// A List is empty when zero. It must not be copied once it has items.
type List[T any] struct {
	front, back *Link[T]
	len         int
}

// Len returns the number of items.
func (l *List[T]) Len() int { return l.len }

// Front returns the first item, or nil.
func (l *List[T]) Front() *T { return l.front.item() }

// Back returns the last item, or nil.
func (l *List[T]) Back() *T { return l.back.item() }

// PushBack moves k to the back of l from wherever it is.
func (l *List[T]) PushBack(k *Link[T]) {
	k.Remove()
	k.list, k.prev = l, l.back
	if l.back == nil {
		l.front = k
	} else {
		l.back.next = k
	}
	l.back = k
	l.len++
}

// Add is PushBack, except that a link already in l keeps its place.
func (l *List[T]) Add(k *Link[T]) {
	if k.list != l {
		l.PushBack(k)
	}
}

// Set is Add if in is true. Otherwise it takes k out of its list.
func (l *List[T]) Set(k *Link[T], in bool) {
	if in {
		l.Add(k)
	} else {
		k.Remove()
	}
}

// All yields the items from front to back. The loop may remove the current one.
func (l *List[T]) All(yield func(*T) bool) {
	for k := l.front; k != nil; {
		next := k.next
		if !yield(k.Item) {
			return
		}
		k = next
	}
}

// Backward yields the items from back to front. The loop may remove the current one.
func (l *List[T]) Backward(yield func(*T) bool) {
	for k := l.back; k != nil; {
		prev := k.prev
		if !yield(k.Item) {
			return
		}
		k = prev
	}
}

// Linked reports whether k is in a list.
func (k *Link[T]) Linked() bool { return k.list != nil }

// Remove takes k out of its list, if it is in one.
func (k *Link[T]) Remove() {
	l := k.list
	if l == nil {
		return
	}
	if k.prev == nil {
		l.front = k.next
	} else {
		k.prev.next = k.next
	}
	if k.next == nil {
		l.back = k.prev
	} else {
		k.next.prev = k.prev
	}
	k.list, k.prev, k.next = nil, nil, nil
	l.len--
}

func (k *Link[T]) item() *T {
	if k == nil {
		return nil
	}
	return k.Item
}

// Next returns the item after k's, or nil.
func (k *Link[T]) Next() *T { return k.next.item() }
