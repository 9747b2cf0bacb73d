package choice

import "time"

const (
	// congestionTime is how long word of congestion holds.
	congestionTime = time.Second
	// maxQueue bounds what a peer's word can add to a timeout.
	maxQueue = time.Second
	// A full queue drops in bursts, so a trial has more probes, spread over its length.
	congestedProbes = 8
)

// Congested reports that traffic with the peer keeps a queue of some length on a route. It would
// do so on another too, so the delay and the loss that probes meet meanwhile demote no route.
func (c *Chooser) Congested(now time.Time, pair Pair, queue time.Duration) {
	if r := c.byPair[pair]; r != nil {
		r.queue, c.congestedUntil = min(queue, maxQueue), now.Add(congestionTime)
	}
}

func (c *Chooser) forgetCongestion(now time.Time) {
	if !c.congestedUntil.IsZero() && now.After(c.congestedUntil) {
		c.congestedUntil = time.Time{}
		for _, r := range c.candidates {
			r.queue = 0
		}
	}
}
