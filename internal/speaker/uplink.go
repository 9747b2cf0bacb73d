package speaker

import (
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/tipp"
)

// This file is a provider that does not speak TIPP. The caller reports what a session
// would have told. Its chains start at that provider, as if it were in the Core, and are
// outside the budget.

// maxWithdrawn bounds an uplink's old prefixes, however often it renumbers us.
const maxWithdrawn = 4

// uplink stands in for a session.
type uplink struct {
	works   bool
	readyAt time.Time // the end of its hold-down
}

// SetUplink gives the prefixes of an Ordinary provider, and says whether its link works.
// A prefix that it no longer has is withdrawn, with the grace period. One that overlaps
// another of the domain's is left out.
func (s *Speaker) SetUplink(now time.Time, name addressing.Domain, prefixes []netip.Prefix, works bool) {
	n := s.neighbours[name.Fold()]
	if n == nil || !n.Ordinary {
		return
	}
	if works != n.uplink.works {
		if n.uplink.works = works; works {
			n.uplink.readyAt = n.damper.Up(now, s.config.MaxHoldDown)
		} else {
			n.damper.Down(now, s.config.MaxHoldDown)
		}
		s.touch(n)
	}
	before := n.memory()
	if s.delegate(now, n, prefixes); !before.equal(n.memory()) {
		s.reconsider(n)
	}
}

func (s *Speaker) delegate(now time.Time, n *neighbour, prefixes []netip.Prefix) {
	var withdrawn []*lease
	for _, l := range n.leases {
		if slices.Contains(prefixes, l.Prefix) {
			continue
		}
		l.Expires = deadline.Earliest(l.Expires, now.Add(s.config.Grace))
		if l.Expires.After(now) && !slices.ContainsFunc(prefixes, l.Prefix.Overlaps) {
			withdrawn = append(withdrawn, l)
		}
	}
	slices.SortStableFunc(withdrawn, func(a, b *lease) int { return b.Expires.Compare(a.Expires) })
	n.leases = withdrawn[:min(len(withdrawn), maxWithdrawn)]
	for _, prefix := range prefixes {
		if !s.collides(prefix) {
			segment := addressing.Segment{Prefix: prefix, Path: addressing.Path{n.Name, s.config.Domain}}
			n.leases = append(n.leases, &lease{Chain: tipp.Chain{Segment: segment, Hops: []tipp.Hop{{MTU: tipp.MaxMTU}, n.hop(nil, 0)}}, allocated: true})
		}
	}
	slices.SortFunc(n.leases, func(a, b *lease) int { return a.Prefix.Compare(b.Prefix) })
}

// heldUntil is zero unless the link works, and is being held down.
func (n *neighbour) heldUntil() time.Time {
	switch {
	case n.uplink.works && !n.up:
		return n.uplink.readyAt
	case n.session != nil && !n.session.ready:
		return n.session.readyAt
	}
	return time.Time{}
}
