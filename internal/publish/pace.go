package publish

import (
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/nrls"
)

// Every host below a provider hears of a change at the same moment. So each waits a
// random part of the time that the change allows.
const (
	// startUp is how long a host that has just got addresses publishes at once.
	startUp = 20 * time.Second
	// lossWindow is for an address that has gone with no grace, and gainWindow for a new one.
	lossWindow, gainWindow = time.Second, 5 * time.Second
)

// pace decides when a change is published. It reads no clock.
type pace struct {
	downEvery time.Duration
	random    func() float64

	first, last time.Time // releases
	since, due  time.Time // of the change that waits, or zero
	share       float64   // of its window
}

func (p *pace) cancel() { p.since = time.Time{} }

func (p *pace) released(now time.Time) {
	if p.last, p.since = now, (time.Time{}); p.first.IsZero() {
		p.first = now
	}
}

// wait returns how long to hold new records back. A change that grows while it waits
// keeps its start and its share.
func (p *pace) wait(now time.Time, old *nrls.Host, next nrls.Host, withdrawn map[netip.Addr]time.Time) time.Duration {
	contract := func(a, b nrls.Segment) bool { return a.Equal(b.Segment) && a.Priority == b.Priority }
	switch {
	case old != nil && slices.EqualFunc(old.Segments, next.Segments, contract): // only the state of links differs
		p.since, p.due = time.Time{}, p.last.Add(p.downEvery)
	case old == nil || now.Sub(p.first) < startUp:
		p.due = now
	default:
		if p.since.IsZero() {
			p.since, p.share = now, p.random()
		}
		p.due = p.since.Add(time.Duration(p.share * float64(p.window(*old, next, withdrawn))))
	}
	return p.due.Sub(now)
}

// window is the first half of the shortest grace period, which leaves the rest for
// caches and for retries.
func (p *pace) window(old, next nrls.Host, withdrawn map[netip.Addr]time.Time) time.Duration {
	var windows []time.Duration
	for _, s := range old.Segments {
		if ends, graced := withdrawn[s.Prefix.Addr()]; graced {
			windows = append(windows, ends.Sub(p.since)/2)
		} else if !slices.ContainsFunc(next.Segments, func(kept nrls.Segment) bool { return kept.Prefix == s.Prefix }) {
			windows = append(windows, lossWindow)
		}
	}
	if len(windows) == 0 {
		return gainWindow
	}
	return slices.Min(windows)
}
