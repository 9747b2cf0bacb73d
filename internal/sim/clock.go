package sim

import (
	"container/heap"
	"time"
)

// clock runs functions in order of their time, and then of their scheduling.
type clock struct {
	now       time.Time
	events    events
	scheduled int
}

type event struct {
	at    time.Time
	order int
	run   func()
}

type events []event

func (e events) Len() int      { return len(e) }
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e events) Less(i, j int) bool {
	return e[i].at.Before(e[j].at) || e[i].at.Equal(e[j].at) && e[i].order < e[j].order
}
func (e *events) Push(x any) { *e = append(*e, x.(event)) }
func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}

func (c *clock) at(t time.Time, run func()) {
	c.scheduled++
	heap.Push(&c.events, event{t, c.scheduled, run})
}

// Run lets some virtual time pass.
func (c *clock) Run(d time.Duration) {
	end := c.now.Add(d)
	for len(c.events) > 0 && !c.events[0].at.After(end) {
		next := heap.Pop(&c.events).(event)
		c.now = next.at
		next.run()
	}
	c.now = end
}

// Idle reports whether nothing more will happen by itself.
func (c *clock) Idle() bool { return len(c.events) == 0 }
