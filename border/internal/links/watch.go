// Package links judges the links to one neighbour by echoes, which its kernel answers
// even while its daemon is away. It counts ticks and not time, so a busy processor
// fails no link.
package links

import "time"

// Tick is the time between echoes.
const Tick = 100 * time.Millisecond

const (
	// lagging is how many more echoes a link may miss than another, and silent how many all may.
	lagging, silent = 3, 10
	// pause is the ticks after an answer, where there is no other link to compare with.
	pause = 5
)

// Watch is the state of the links, in order of preference.
type Watch struct {
	links  []link
	rest   int
	ticked bool
}

type link struct {
	usable bool
	missed int
}

// New returns a watch of links that are not yet usable.
func New(count int) *Watch { return &Watch{links: make([]link, count)} }

// SetUsable says whether a link has a carrier, and whatever else it needs. One that
// returns must answer before it takes traffic from another.
func (w *Watch) SetUsable(i int, usable bool) {
	if w.links[i].usable != usable {
		w.links[i] = link{usable: usable}
		if least := w.least(i); least >= 0 && w.ticked {
			w.links[i].missed = least + lagging
		}
	}
}

// least is what the best of the links but one has missed.
func (w *Watch) least(but int) int {
	least := -1
	for i, l := range w.links {
		if i != but && l.usable && (least < 0 || l.missed < least) {
			least = l.missed
		}
	}
	return least
}

// Works reports whether a link is usable, and answers about as well as any.
func (w *Watch) Works(i int) bool {
	least := w.least(i)
	return w.links[i].usable && (least < 0 || w.links[i].missed < least+lagging)
}

// Active returns the first link that works.
func (w *Watch) Active() (int, bool) {
	for i := range w.links {
		if w.Works(i) {
			return i, true
		}
	}
	return 0, false
}

// Doubt starts the count towards Silent anew.
func (w *Watch) Doubt() {
	least := max(0, w.least(-1))
	for i := range w.links {
		w.links[i].missed, w.rest = max(0, w.links[i].missed-least), 0
	}
}

// Silent reports that no link has answered for a second.
func (w *Watch) Silent() bool { return w.least(-1) < 0 || w.least(-1) >= silent }

// Tick calls a function with each link on which an echo is due.
func (w *Watch) Tick(ask func(link int)) {
	if w.ticked = true; w.rest > 0 {
		w.rest--
		return
	}
	for i := range w.links {
		if w.links[i].usable {
			w.links[i].missed++
			ask(i)
		}
	}
}

// Answered reports an echo's reply.
func (w *Watch) Answered(i int) {
	if w.links[i].missed = 0; len(w.links) == 1 {
		w.rest = pause
	}
}
