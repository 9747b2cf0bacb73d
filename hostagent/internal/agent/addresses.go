package agent

import (
	"cmp"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/ordinary"
	"github.com/nira/nira/hostagent/internal/proofs"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/hostagent/internal/uplink"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/reach"
	"github.com/nira/nira/internal/valley"
	"github.com/nira/nira/nrls"
	"github.com/nira/nira/tipp"
)

// This file is the host's own addresses, and what it publishes of them.

// plainIndex is the address in our block that is not a locator.
const plainIndex = 1

func (a *agent) onView(view uplink.View) {
	if !a.connected {
		a.exposing.Open(time.Now())
		a.log.Info("subscribed to the border", "domain", view.Domain)
		a.api.Publish(api.Event{Type: "neighbour", Name: string(view.Domain), State: string(tipp.Up)})
	}
	renumbered := view.Border != a.view.Border || !reflect.DeepEqual(view.Assignment, a.view.Assignment) || !reflect.DeepEqual(view.Transits, a.view.Transits)
	a.view, a.connected, a.lost, a.news = view, true, "", true
	if renumbered {
		a.verdicts = proofs.Verify(a.checker, a.addresses())
		a.relocated, a.exposing.Stale = true, a.exposing.Stale || a.exposing.Filter != nil
		a.saver.Put(saveView(view))
		a.api.Publish(api.Event{Type: "addresses"})
	}
}

// onLost keeps the addresses, which may well still work, and forgets the state
// of links, since no more news of them can come.
func (a *agent) onLost(reason error) {
	if a.connected {
		a.api.Publish(api.Event{Type: "neighbour", Name: string(a.view.Domain), State: string(tipp.Down), Reason: reason.Error()})
	}
	if reason.Error() != a.lost {
		a.log.Warn("no session with the border", "reason", reason)
	}
	a.exposing.Close()
	a.view.UpGraph, a.connected, a.lost, a.news = tipp.UpGraph{}, false, reason.Error(), true
}

// expireAddresses ends grace periods while there is no border to do so, and
// returns the end of the next.
func (a *agent) expireAddresses(now time.Time) (next time.Time) {
	if a.connected {
		return next
	}
	var kept []tipp.Chain
	for _, c := range a.view.Assignment.Chains {
		if deadline.Due(c.Expires, now) {
			a.news = true
		} else {
			kept, next = append(kept, c), deadline.Earliest(next, c.Expires)
		}
	}
	a.view.Assignment.Chains = kept
	return next
}

func (a *agent) address(lan netip.Prefix) netip.Addr {
	if a.machine != nil {
		return ordinary.Address(lan, keys.PublicOf(a.config.Key))
	}
	return addressing.Address(lan, a.view.Assignment.Block, plainIndex)
}

// addresses has one for each chain, and then one for each transit that is offered to us.
func (a *agent) addresses() (all []session.Address) {
	add := func(addr netip.Addr, c tipp.Chain, way *choice.Way) {
		if len(all) < tipp.MaxHostChains {
			all = append(all, session.Address{Addr: addr, Chain: c, Priority: uint16(choice.Priority(c, a.config.Prefer)), Way: way})
		}
	}
	for _, c := range a.view.Assignment.Chains {
		add(a.address(c.Prefix), c, nil)
	}
	for _, t := range a.view.Transits {
		for _, own := range a.view.Assignment.Chains {
			if c, ok := t.Through(own); ok && !own.Withdrawn() {
				way := valley.Way{Host: a.address(own.Prefix), Near: valley.Address(t.Near.Prefix), Far: valley.Address(t.Far.Prefix)}
				add(way.Address(), c, &choice.Way{Way: way, At: t.Far.Path[len(t.Far.Path)-1]})
				break
			}
		}
	}
	return all
}

// renumber derives our addresses, and every peer's routes, from the view.
func (a *agent) renumber() {
	down := reach.DownLinks(a.view.Assignment.Chains, a.view.UpGraph)
	a.own, a.down, a.stale = nil, down[:min(len(down), session.MaxDown)], true
	for _, address := range a.addresses() {
		a.own = append(a.own, steering.Address{End: address.End(a.verdicts.Verified(address.Addr)), Deprecated: address.Withdrawn(), Uplink: a.uplinkOf(address.Prefix)})
	}
	health := map[tipp.State]int{tipp.Up: 0, tipp.Unknown: 1, tipp.Down: 2}
	slices.SortStableFunc(a.own, func(x, y steering.Address) int {
		return cmp.Or(
			cmp.Compare(health[a.view.UpGraph.SegmentState(x.Segment)], health[a.view.UpGraph.SegmentState(y.Segment)]),
			cmp.Compare(x.Priority, y.Priority))
	})
	// A name server would not know what to do with a routing header.
	a.side.Store(&reach.Side{Own: slices.DeleteFunc(a.ownEnds(), func(e choice.End) bool { return e.Way != nil }), Down: a.down})
	for _, p := range a.peers {
		a.reroute(p)
		p.review, p.retryAt = true, time.Time{}
		for _, c := range p.channels {
			if c.chooser.InUse(time.Now()) {
				c.announced = choice.Pair{} // a Move is the quickest way to tell of links
			}
		}
	}
}

// record is what we publish, and when each address that it leaves out stops working.
// A withdrawn one is left out at once, so that its end needs no second update.
func (a *agent) record() (nrls.Host, map[netip.Addr]time.Time) {
	key, chains, ends := keys.PublicOf(a.config.Key), a.view.Assignment.Chains, map[netip.Addr]time.Time{}
	h := nrls.Host{Name: string(a.config.Name), Key: key[:], Port: session.Port}
	replaced := slices.ContainsFunc(chains, func(c tipp.Chain) bool { return !c.Peering() && !c.Withdrawn() })
	var down []netip.Addr
	for _, c := range a.addresses() {
		addr, segment := c.Addr, nrls.Segment{Segment: c.Segment, Priority: c.Priority}
		if c.Way != nil {
			segment.Prefix, segment.Transit = netip.PrefixFrom(c.Way.Far, 128), &nrls.Transit{Domain: c.Way.At, Near: c.Way.Near, Host: c.Way.Host}
			h.Segments = append(h.Segments, segment)
			continue
		}
		if c.Withdrawn() && replaced {
			ends[addr] = c.Expires
			continue
		} else if u := a.uplinkOf(c.Prefix); u != nil && u.Deprecated && !a.uplinks[0].Deprecated {
			continue
		}
		segment.Prefix, segment.Down = netip.PrefixFrom(addr, 128), a.config.NRLS.PublishDown > 0 && a.view.UpGraph.SegmentState(c.Segment) == tipp.Down
		if h.Segments = append(h.Segments, segment); !c.Peering() && segment.Down {
			down = append(down, addr)
		} else if !c.Peering() {
			h.Addresses = append(h.Addresses, addr)
		}
	}
	if len(h.Addresses) == 0 {
		h.Addresses = down
	}
	return h, ends
}
