// Package deadline is for the state machines, where a zero time means never.
package deadline

import "time"

// Due reports whether a deadline is set and has come.
func Due(deadline, now time.Time) bool { return !deadline.IsZero() && !deadline.After(now) }

// Earliest returns the first of the deadlines that are set.
func Earliest(deadlines ...time.Time) time.Time {
	var first time.Time
	for _, t := range deadlines {
		if first.IsZero() || !t.IsZero() && t.Before(first) {
			first = t
		}
	}
	return first
}
