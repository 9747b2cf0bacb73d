package choice

import (
	"slices"
	"time"

	"github.com/nira/nira/tipp"
)

// This file is routes that pass their probes, and lose data.

const (
	// Such a route is shunned for a time that doubles with each offence.
	firstShun, lastShun = 30 * time.Second, 16 * time.Minute
	// When every route is shunned they take turns. A turn doubles too, since the fault
	// may be one that no route avoids.
	firstTurn, lastTurn = 250 * time.Millisecond, 32 * time.Second
)

// starvation is what data has shown of a route.
type starvation struct {
	starved                bool
	starvations            int
	starvedOf              string // what it lost
	starvedAt, deliveredAt time.Time
	// alleged is a loss that will count if the route turns out to have been passing probes.
	alleged string
}

func (s *starvation) doubled(first, last time.Duration) time.Duration {
	return min(first<<min(max(0, s.starvations-1), 10), last)
}

func (s *starvation) shunned() time.Duration { return s.doubled(firstShun, lastShun) }

// Starved reports that a route loses data, and what. So does one that is simply down, which
// deserves no shunning. While it may be that, the probes speak first.
func (c *Chooser) Starved(now time.Time, pair Pair, what string) {
	r := c.byPair[pair]
	if r == nil {
		return
	}
	if r == c.active && len(c.unanswered) > 0 && now.Sub(c.unanswered[0]) > r.rtt+minMargin+c.Lag {
		c.suspect(now)
	}
	if r.trial != nil || r.verdict == tipp.Down {
		r.alleged = what
	} else {
		c.starve(now, r, what)
	}
}

func (c *Chooser) starve(now time.Time, r *candidate, what string) {
	r.alleged = ""
	turn := r.doubled(firstTurn, lastTurn)
	if r.starved && (!slices.Contains(c.carriers(), r) || now.Sub(c.switchedAt) < turn || now.Sub(r.starvedAt) < turn) {
		return
	} else if now.Sub(r.starvedAt) > 4*lastShun {
		r.starvations = 0
	}
	r.starved, r.starvations, r.starvedOf, r.starvedAt, c.reweigh = true, r.starvations+1, what, now, true
}

// Delivered reports that a route has carried data well. It returns true if a Step is due.
func (c *Chooser) Delivered(now time.Time, pair Pair) bool {
	if r := c.byPair[pair]; r != nil {
		r.deliveredAt, c.reweigh = now, c.reweigh || len(c.blame[ofLoss]) > 0
	}
	return c.reweigh
}

// Detours returns the next few of the routes that carry nothing, for a message that the
// active one may drop. Each has its turn.
func (c *Chooser) Detours() (pairs []Pair) {
	const few = 4
	others := slices.DeleteFunc(c.ranked(), func(r *candidate) bool { return slices.Contains(c.carriers(), r) || r.standing(false) >= silent })
	for range min(few, len(others)) {
		pairs = append(pairs, others[c.detours%len(others)].Pair())
		c.detours++
	}
	return pairs
}
