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

// PushBack moves link to the back of l from wherever it is.
func (l *List[T]) PushBack(link *Link[T]) {
	link.Remove()
	link.list, link.prev = l, l.back
	if l.back == nil {
		l.front = link
	} else {
		l.back.next = link
	}
	l.back = link
	l.len++
}

// Add is PushBack, except that a link already in l keeps its place.
func (l *List[T]) Add(link *Link[T]) {
	if link.list != l {
		l.PushBack(link)
	}
}

// Set is Add if in is true. Otherwise it takes link out of its list.
func (l *List[T]) Set(link *Link[T], in bool) {
	if in {
		l.Add(link)
	} else {
		link.Remove()
	}
}

// All yields the items from front to back. The loop may remove the current one.
func (l *List[T]) All(yield func(*T) bool) {
	for link := l.front; link != nil; {
		next := link.next
		if !yield(link.Item) {
			return
		}
		link = next
	}
}

// Backward yields the items from back to front. The loop may remove the current one.
func (l *List[T]) Backward(yield func(*T) bool) {
	for link := l.back; link != nil; {
		prev := link.prev
		if !yield(link.Item) {
			return
		}
		link = prev
	}
}

// Linked reports whether link is in a list.
func (link *Link[T]) Linked() bool { return link.list != nil }

// Remove takes link out of its list, if it is in one.
func (link *Link[T]) Remove() {
	l := link.list
	if l == nil {
		return
	}
	if link.prev == nil {
		l.front = link.next
	} else {
		link.prev.next = link.next
	}
	if link.next == nil {
		l.back = link.prev
	} else {
		link.next.prev = link.prev
	}
	link.list, link.prev, link.next = nil, nil, nil
	l.len--
}

func (link *Link[T]) item() *T {
	if link == nil {
		return nil
	}
	return link.Item
}

// Next returns the item after link's, or nil.
func (link *Link[T]) Next() *T { return link.next.item() }
