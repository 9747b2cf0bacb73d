package speaker

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/tipp"
)

// This file is a domain as a peer. One at an exchange point has thousands of
// peerings, so no event from a provider or a customer may visit each.

// minOffered of its own peerings are offered to a domain's customers, or as many
// as its budget if that is more.
const minOffered = 16

// peering is a peer's part of a neighbour.
type peering struct {
	halves [2]netip.Prefix // theirs, then ours
	notice time.Time       // when the peer says that it ends
	proof  tipp.Proof      // its word that there is one
	chain  int             // its index in peerings.chains, or -1 once it has ended
}

// peerings is all of a domain's own.
type peerings struct {
	peers    []*neighbour // in order of name
	byPrefix map[uint64]*neighbour
	stale    bool // the rest is out of date
	chains   []tipp.Chain
	// offered indexes the chains with the lowest prefixes. Both sides of a peering
	// rank it alike, so their customers tend to hold its two halves.
	offered []int
}

// peeringKey is the /48 that a prefix is in.
func peeringKey(p netip.Prefix) uint64 {
	addr := p.Addr().As16()
	return binary.BigEndian.Uint64(addr[:]) >> 16
}

func (p *peerings) add(self addressing.Domain, n *neighbour) error {
	ours := addressing.PeeringHalf(self, n.Name)
	if other := p.byPrefix[peeringKey(ours)]; other != nil {
		return fmt.Errorf("the peerings with %s and %s would both have %s; rename one of the domains", other.Name, n.Name, addressing.PeeringPrefix(self, n.Name))
	} else if p.byPrefix == nil {
		p.byPrefix = map[uint64]*neighbour{}
	}
	n.peering = &peering{halves: [2]netip.Prefix{addressing.PeeringHalf(n.Name, self), ours}, proof: n.remembered.Peering}
	p.peers, p.byPrefix[peeringKey(ours)], p.stale = insertByName(p.peers, n), n, true
	return nil
}

func (p *peerings) remove(n *neighbour) {
	delete(p.byPrefix, peeringKey(n.peering.halves[1]))
	p.peers, p.stale = without(p.peers, n), true
}

// overlapping returns the peering of which our half overlaps a prefix, or nil.
func (p *peerings) overlapping(prefix netip.Prefix) *peering {
	if n := p.byPrefix[peeringKey(prefix)]; n != nil && n.peering.halves[1].Overlaps(prefix) {
		return n.peering
	}
	return nil
}

// update brings the chains up to date, and reports whether they changed.
func (p *peerings) update(now time.Time, config Config) bool {
	if !p.stale {
		return false
	}
	old, self, hops := p.chains, addressing.Path{config.Domain}, []tipp.Hop(nil)
	p.chains, p.offered, p.stale = make([]tipp.Chain, 0, len(p.peers)), nil, false
	for _, n := range p.peers {
		ends := deadline.Earliest(n.Ends, n.peering.notice)
		if n.peering.chain = -1; deadline.Due(ends, now) {
			continue
		}
		if hop := n.hop(config.Tags, config.Risk); hops == nil || !sameHop(hop, hops[0]) {
			hops = []tipp.Hop{hop}
		}
		if n.peering.chain = len(p.chains); ends.IsZero() {
			p.offered = append(p.offered, len(p.chains))
		}
		p.chains = append(p.chains, tipp.Chain{Segment: addressing.Segment{Prefix: n.peering.halves[1], Path: self, Peer: n.Name}, Hops: hops, Expires: ends, Proof: n.peering.proof})
	}
	slices.SortFunc(p.offered, func(a, b int) int { return cmp.Compare(peeringKey(p.chains[a].Prefix), peeringKey(p.chains[b].Prefix)) })
	p.offered = slices.Clone(p.offered[:min(len(p.offered), max(minOffered, config.Budget.Peering))])
	return !slices.EqualFunc(old, p.chains, sameChain)
}

// records returns our records of the peering links, with room for so many more.
func (p *peerings) records(self addressing.Domain, room int) database {
	records := make(database, 0, len(p.chains)+room)
	for _, n := range p.peers {
		if halves := &n.peering.halves; n.peering.chain >= 0 {
			records = append(records, tipp.Record{Link: tipp.Link{From: self, To: n.Name}, Up: n.up, Forward: halves[:1:1], Back: halves[1:]})
		}
	}
	return records
}

func (p *peerings) hear(n *neighbour, m tipp.Notice) {
	p.stale = p.stale || !m.Ends.Equal(n.peering.notice) || m.Proof != n.peering.proof
	n.peering.notice, n.peering.proof = m.Ends, m.Proof
}

// giveNotice tells a peer, once in each session, whether the contract ends. A
// customer learns the same from its offer.
func (n *neighbour) giveNotice() []tipp.Message {
	if n.session == nil || n.session.settled {
		return nil
	}
	n.session.settled = true
	return []tipp.Message{tipp.Notice{Ends: n.Ends}}
}
