package border

import (
	"slices"
	"time"

	"github.com/nira/nira/border/internal/contracts"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/tipp"
)

// This file is how a border starts: it disturbs nothing that an earlier run is still
// forwarding, and draws no traffic that it cannot yet carry.

// openingTime is the longest that customers and hosts wait for us to hear from above.
const openingTime = 3 * time.Second

func (r *router) start(stored []contracts.Contract) error {
	found, err := r.kernel.Found()
	if err != nil {
		return err
	} else if err := r.adopt(r.config, stored); err != nil {
		return err
	}
	now := time.Now()
	for _, a := range r.adjacent {
		for _, l := range a.links {
			routes, forwarding := found[string(l.Interface)]
			if _, works := a.watch.Active(); !forwarding || !works || r.config.RestartGrace == 0 {
				continue
			}
			if n := r.neighbours[a.name.Fold()]; n != nil {
				r.speaker.Resume(now, n.Name)
				r.hold(n, now)
			}
			r.core.inherit(a.name, routes, now.Add(r.config.RestartGrace))
		}
	}
	r.onCore()
	r.followInterior(now)
	r.openAt = now.Add(openingTime)
	r.log.Info("border started", "domain", r.config.Domain, "neighbours", len(r.adjacent), "still_forwarding", len(found))
	return nil
}

// open lets customers and hosts in, once we have what they would be told of. It returns
// when to look again.
func (r *router) open(now time.Time) time.Time {
	if r.openAt.IsZero() {
		return time.Time{}
	}
	resuming := func(s speaker.Status) bool { return s.Resuming && s.Relationship != tipp.Customer }
	if now.Before(r.openAt) && (!r.core.restarting && !r.coreComplete() || slices.ContainsFunc(r.speaker.Neighbours(), resuming)) {
		return r.openAt
	}
	r.openAt = time.Time{}
	close(r.opened)
	return time.Time{}
}

// lengthened adds to a grace the time for which customers may still be kept out, so that they hear of it.
func (r *router) lengthened(grace time.Duration) time.Duration {
	select {
	case <-r.opened:
	default:
		if grace > 0 {
			grace += openingTime
		}
	}
	return grace
}

// awaitOpening reports whether the border is still running.
func (r *router) awaitOpening() bool { return r.loop.Wait(r.opened) == nil }
