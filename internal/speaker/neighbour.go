package speaker

import (
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/damping"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/tipp"
)

// Neighbour is the contract with an adjacent domain.
type Neighbour struct {
	Name         addressing.Domain
	Relationship tipp.Relationship
	// Ordinary marks a provider that does not speak TIPP. See Speaker.SetUplink.
	Ordinary bool
	// Remote marks one that is another router's. See Speaker.Mirror.
	Remote bool
	// Slot is a customer's number, from 1.
	Slot uint32
	// Cost and Tags describe the link. On a link to a provider, the provider's
	// are the ones that count.
	Cost uint32
	Tags []string
	MTU  int
	// Ends is set for a contract in its grace period.
	Ends time.Time
	// Terms may be nil.
	Terms *Terms
}

// Memory is what must outlive a restart for nobody to be renumbered.
type Memory struct {
	// Held is what a provider has allocated to us.
	Held []tipp.Chain `json:"held,omitempty"`
	// Granted is what we have allocated to a customer.
	Granted []netip.Prefix `json:"granted,omitempty"`
	// Peering is a peer's word that it peers with us.
	Peering tipp.Proof `json:"peering,omitempty"`
}

func (m Memory) equal(other Memory) bool {
	return slices.EqualFunc(m.Held, other.Held, sameChain) && slices.Equal(m.Granted, other.Granted) && m.Peering == other.Peering
}

// Status is a neighbour's present state.
type Status struct {
	Neighbour
	Memory
	// Connected means that there is a session, and Up that both ends are also
	// past their hold-down.
	Connected, Up bool
	// Resuming means that what we know of the link is from an earlier session.
	Resuming bool
	// HeldUntil is set while our end holds a flapping link down.
	HeldUntil time.Time
	// Unfit explains why a customer is not offered some prefix of ours, if one
	// is too long to pass on.
	Unfit error
}

type neighbour struct {
	Neighbour
	session  *session // nil while there is none
	uplink   uplink   // in its place, for an Ordinary provider or a Remote neighbour
	mirrored told
	damper   damping.Damper
	up       bool
	touched  bool // by an event since the last Flush
	reoffer  bool // its offer may be out of date

	leases  []*lease       // from a provider, in order of prefix
	granted []netip.Prefix // to a customer, in order
	unfit   error
	peering *peering // nil unless it is a peer

	remembered Memory
	deadline   time.Time
}

// session is the state that is lost with a connection.
type session struct {
	readyAt time.Time
	ready   bool // past the hold-down

	heard, told            database
	transits, toldTransits []tipp.Transit
	// These are set while what was heard is an earlier session's.
	resuming, oldTransits bool

	offer   []tipp.Chain // the provider's last, whichever end that is
	offered bool
	wanted  []netip.Prefix // the customer's last request, likewise
	asked   bool
	settled bool // an allocation, or a notice, has been sent
}

func newNeighbour(contract Neighbour, memory Memory) *neighbour {
	n := &neighbour{Neighbour: contract, granted: sorted(memory.Granted), remembered: memory}
	n.MTU = max(n.MTU, tipp.MinMTU)
	for _, c := range memory.Held {
		n.leases = append(n.leases, &lease{Chain: c, allocated: true})
	}
	return n
}

// updateLink applies the first lines of Pseudocode 1: the adjacent link is up
// if the session is, and the neighbour's own record of the link agrees. It
// reports whether that changed.
func (n *neighbour) updateLink(now time.Time, self addressing.Domain) bool {
	was := n.up
	n.up = n.uplink.works && !n.uplink.readyAt.After(now)
	if n.session != nil {
		n.session.ready = !n.session.readyAt.After(now)
		theirs, _ := n.session.heard.get(tipp.Link{From: n.Name, To: self})
		n.up = n.session.ready && theirs.Up
	}
	return n.up != was
}

func (n *neighbour) nextDeadline(now time.Time) time.Time {
	next := n.Ends
	if lapses := n.terms().Lapses; lapses.After(now) {
		next = deadline.Earliest(next, lapses)
	}
	if n.peering != nil && n.peering.notice.After(now) {
		next = deadline.Earliest(next, n.peering.notice)
	}
	next = deadline.Earliest(next, n.heldUntil())
	for _, l := range n.leases {
		next = deadline.Earliest(next, l.expires())
	}
	return next
}

func (n *neighbour) memory() Memory {
	m := Memory{Granted: n.granted}
	if n.peering != nil {
		m.Peering = n.peering.proof
	}
	for _, l := range n.leases {
		if l.allocated {
			m.Held = append(slices.Grow(m.Held, len(n.leases)-len(m.Held)), l.Chain)
		}
	}
	return m
}

func (n *neighbour) status() Status {
	s := Status{Neighbour: n.Neighbour, Memory: n.remembered, Connected: n.session != nil, Up: n.up, Unfit: n.unfit}
	s.Resuming, s.HeldUntil = s.Connected && n.session.resuming, n.heldUntil()
	return s
}

// hop describes the link, and the domain below it.
func (n *neighbour) hop(tags []string, risk uint32) tipp.Hop {
	return tipp.Hop{Tags: tagSet(tags), Risk: risk, Cost: n.Cost, Draining: n.terms().Draining, MTU: n.MTU, LinkTags: tagSet(n.Tags)}
}

func tagSet(tags []string) []string {
	tags = slices.Concat(tags) // a copy, or nil
	slices.Sort(tags)
	return slices.Compact(tags)
}

func byName(a, b *neighbour) int { return a.Name.Compare(b.Name) }

func insertByName(list []*neighbour, n *neighbour) []*neighbour {
	at, _ := slices.BinarySearchFunc(list, n, byName)
	return slices.Insert(list, at, n)
}

func without(list []*neighbour, n *neighbour) []*neighbour {
	return slices.DeleteFunc(list, func(other *neighbour) bool { return other == n })
}
