package ports

import (
	"fmt"
	"math"
	"time"

	"github.com/vishvananda/netlink"
)

// Counters are an interface's totals.
type Counters struct {
	SentBytes, SentPackets, SentDropped, SentErrors                 uint64
	ReceivedBytes, ReceivedPackets, ReceivedDropped, ReceivedErrors uint64
}

func countersOf(a *netlink.LinkAttrs) Counters {
	if s := a.Statistics; s != nil {
		return Counters{s.TxBytes, s.TxPackets, s.TxDropped, s.TxErrors, s.RxBytes, s.RxPackets, s.RxDropped, s.RxErrors}
	}
	return Counters{}
}

// Counters reads them afresh. Any goroutine may call it.
func (w *Watcher) Counters(name string) (Counters, error) {
	link, err := w.handle.LinkByName(name)
	if err != nil {
		return Counters{}, fmt.Errorf("reading the interface %s: %w", name, err)
	}
	return countersOf(link.Attrs()), nil
}

// sample is the last reading, and the rates that are advertised.
type sample struct {
	at time.Time
	Counters
	load, drops float64
}

func (s sample) next(now time.Time, c Counters) sample {
	// Less than these is the noise of an idle link.
	const leastLoad, leastDrops = 1e6, 10
	seconds := now.Sub(s.at).Seconds()
	if s.at.IsZero() || c.SentBytes < s.SentBytes || c.SentDropped < s.SentDropped { // a new interface
		return sample{at: now, Counters: c}
	} else if seconds < pollEvery.Seconds() {
		return s
	}
	return sample{now, c, step(s.load, 8*float64(c.SentBytes-s.SentBytes)/seconds, leastLoad), step(s.drops, float64(c.SentDropped-s.SentDropped)/seconds, leastDrops)}
}

// step follows a rate once it has moved by a quarter, since each change is flooded to every router.
func step(advertised, rate, unit float64) float64 {
	if rate < unit/2 {
		return 0
	} else if math.Abs(rate-advertised) < max(advertised/4, unit) {
		return advertised
	}
	return math.Round(rate/unit) * unit
}
