package sim

import (
	"container/heap"
	"slices"
	"time"
)

// Clock hands out events in order of their time, and then of their scheduling.
type Clock[Event any] struct {
	now      time.Duration // since the start
	instants instants
	due      map[time.Duration][]Event
}

type instants []time.Duration

func (h instants) Len() int           { return len(h) }
func (h instants) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h instants) Less(i, j int) bool { return h[i] < h[j] }
func (h *instants) Push(x any)        { *h = append(*h, x.(time.Duration)) }
func (h *instants) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

// At schedules an event.
func (c *Clock[Event]) At(t time.Duration, e Event) {
	if c.due == nil {
		c.due = map[time.Duration][]Event{}
	}
	events := c.due[t]
	if len(events) == cap(events) { // append would grow a million of them too slowly
		events = slices.Grow(events, max(4, len(events)))
	}
	if c.due[t] = append(events, e); len(events) == 0 {
		heap.Push(&c.instants, t)
	}
}

// Next moves to the next instant, unless that is after a limit, and returns its events.
func (c *Clock[Event]) Next(limit time.Duration) []Event {
	if c.Idle() || c.instants[0] > limit {
		return nil
	}
	c.now = heap.Pop(&c.instants).(time.Duration)
	defer delete(c.due, c.now)
	return c.due[c.now]
}

// Skip moves to a time before which Next has nothing.
func (c *Clock[Event]) Skip(to time.Duration) { c.now = to }

// Now returns the virtual time since the start.
func (c *Clock[Event]) Now() time.Duration { return c.now }

// Idle reports whether nothing more will happen by itself.
func (c *Clock[Event]) Idle() bool { return len(c.instants) == 0 }

// Instant is a virtual time as the state machines take it.
func Instant(since time.Duration) time.Time { return time.Unix(0, int64(since)) }

// Since undoes Instant.
func Since(t time.Time) time.Duration { return time.Duration(t.UnixNano()) }
