// Package sim runs the daemons' own state machines and tables on a virtual clock.
package sim

import (
	"cmp"
	"context"
	"errors"
	"math"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/sim/graph"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/tipp"
)

// Network is a graph whose domains speak TIPP. The Core is a full mesh that
// never fails.
type Network struct {
	Clock[event]
	Graph *graph.Graph
	// Links are in the order in which they were first brought up.
	Links []*Link
	// Heard, if it is set, is told of each message that arrives.
	Heard func(*Link, tipp.Message)
	// Describe, if it is set, gives a link its cost, tags and MTU, as one end has them.
	Describe func(own addressing.Domain, other speaker.Neighbour) speaker.Neighbour

	domains []domain
	delay   func(*Link) time.Duration
	busy    []*domain // those with events at this instant
	err     error
}

type domain struct {
	speaker *speaker.Speaker
	name    addressing.Domain
	ends    map[addressing.Domain]*end // by the neighbour's name
	wakeAt  time.Time
	busy    bool
	signing *signing // nil unless the network signs
}

// Link is a contract's wire.
type Link struct {
	// Number is its place in Links.
	Number  int
	ends    [2]end
	session int32 // counts its changes, so it is odd while the link is up
}

// Up returns the truth about the link.
func (l *Link) Up() bool { return l.session%2 == 1 }

// Ends names the two domains.
func (l *Link) Ends() (a, b addressing.Domain) { return l.ends[0].domain.name, l.ends[1].domain.name }

// end is one domain's side of a link.
type end struct {
	domain *domain
	link   *Link
	// session is the one that this end believes in. Events reach it in order,
	// the last of them at busyUntil.
	session   int32
	busyUntil time.Duration
	signed    *signedEnd
}

func (e *end) other() *end {
	if e == &e.link.ends[0] {
		return &e.link.ends[1]
	}
	return &e.link.ends[0]
}

// event is a message for an end, or without one the news of a session. With no
// end, it is a domain's deadline.
type event struct {
	domain  *domain
	to      *end
	message tipp.Message
	session int32
}

// New returns a network with no link up. Each message, and each end's noticing of
// a change, takes a time that delay gives.
func New(g *graph.Graph, delay func(*Link) time.Duration) *Network {
	n := &Network{Graph: g, domains: make([]domain, len(g.Domains)), delay: delay}
	for i, d := range g.Domains {
		config := speaker.Config{Domain: d.Name, Prefix: d.Prefix, SlotBits: d.SlotBits, Budget: d.Budget, Tags: d.Tags, Risk: d.Risk, Grace: time.Minute, MaxHoldDown: time.Minute}
		n.domains[i] = domain{speaker: speaker.New(config), name: d.Name, ends: make(map[addressing.Domain]*end, len(d.Providers)+len(d.Peers))}
		n.flush(&n.domains[i])
	}
	return n
}

// Start brings every link up at once, so that offers race each other.
func (n *Network) Start() {
	n.joinPeers()
	for i := range n.domains {
		n.joinProviders(i)
	}
}

// Grow brings the links up as an internet grows: each domain joins providers that
// have their prefixes already. It returns once all is quiet.
func (n *Network) Grow(ctx context.Context, joined func(domains int)) error {
	n.joinPeers()
	for i := 0; i < len(n.domains) && n.Settle() == nil && ctx.Err() == nil; i++ {
		n.joinProviders(i)
		joined(i + 1)
	}
	return cmp.Or(n.Settle(), ctx.Err())
}

func (n *Network) joinPeers() {
	for i, d := range n.Graph.Domains {
		for _, peer := range d.Peers {
			if peer > i {
				n.join(i, peer, tipp.Peer, tipp.Peer, 0)
			}
		}
	}
}

func (n *Network) joinProviders(i int) {
	for _, c := range n.Graph.Domains[i].Providers {
		n.join(c.Provider, i, tipp.Provider, tipp.Customer, c.Slot)
	}
}

func (n *Network) join(upper, lower int, upperIs, lowerIs tipp.Relationship, slot uint32) {
	a, b, l := &n.domains[upper], &n.domains[lower], &Link{Number: len(n.Links)}
	below, above := speaker.Neighbour{Name: b.name, Relationship: lowerIs, Slot: slot}, speaker.Neighbour{Name: a.name, Relationship: upperIs}
	if n.Describe != nil {
		below, above = n.Describe(a.name, below), n.Describe(b.name, above)
	}
	if err := errors.Join(a.speaker.Add(below, speaker.Memory{}), b.speaker.Add(above, speaker.Memory{})); err != nil {
		n.err = cmp.Or(n.err, err)
		return
	}
	l.ends = [2]end{{domain: a, link: l}, {domain: b, link: l}}
	n.Links, a.ends[b.name], b.ends[a.name] = append(n.Links, l), &l.ends[0], &l.ends[1]
	n.SetLink(l, true)
}

// Speaker returns a domain's state machine, to be read.
func (n *Network) Speaker(domain int) *speaker.Speaker { return n.domains[domain].speaker }

// SetLink fails or restores a link. A failure loses the messages in flight.
func (n *Network) SetLink(l *Link, up bool) {
	if l.Up() != up {
		l.session++
		n.send(&l.ends[0], nil, l.session)
		n.send(&l.ends[1], nil, l.session)
	}
}

func (n *Network) send(to *end, m tipp.Message, session int32) {
	to.busyUntil = max(to.busyUntil, n.now+n.delay(to.link))
	n.At(to.busyUntil, event{to.domain, to, m, session})
}

// Run lets some virtual time pass, and reports whether anything happened.
func (n *Network) Run(d time.Duration) bool {
	end := n.now + d
	busy := !n.Idle() && n.instants[0] <= end
	n.runUntil(end)
	n.Skip(end)
	return busy
}

// Settle runs until nothing more will happen by itself. It returns the first
// contract or message that a domain has refused.
func (n *Network) Settle() error {
	n.runUntil(math.MaxInt64)
	return n.err
}

// runUntil gives a domain all the events of an instant before its Flush, as a
// daemon's loop does with those that are waiting.
func (n *Network) runUntil(limit time.Duration) {
	for events := n.Next(limit); events != nil; events = n.Next(limit) {
		for _, e := range events {
			if n.deliver(e); !e.domain.busy {
				e.domain.busy, n.busy = true, append(n.busy, e.domain)
			}
		}
		for _, d := range n.busy {
			d.busy = false
			n.flush(d)
		}
		n.busy = n.busy[:0]
	}
}

func (n *Network) deliver(e event) {
	if e.to == nil {
		return
	}
	speaker, from := e.domain.speaker, e.to.other().domain.name
	switch {
	case e.message == nil && e.session%2 == 1:
		e.to.session = e.session
		speaker.SessionUp(Instant(n.now), from)
		n.open(e.to)
	case e.message == nil:
		e.to.session = e.session
		speaker.SessionDown(Instant(n.now), from)
	case e.session != e.to.link.session:
	case e.to.signed != nil:
		n.err = cmp.Or(n.err, e.to.signed.inspector.Take(e.message))
	default:
		n.receive(e.to, e.message)
	}
}

func (n *Network) receive(at *end, m tipp.Message) {
	if n.err = cmp.Or(n.err, at.domain.speaker.Receive(at.other().domain.name, m)); n.Heard != nil {
		n.Heard(at.link, m)
	}
}

func (n *Network) flush(d *domain) {
	out := d.speaker.Flush(Instant(n.now))
	for _, envelope := range out.Messages {
		if from := d.ends[envelope.To]; from.signed != nil {
			from.signed.outbox.Send(envelope.Message)
		} else {
			n.send(from.other(), envelope.Message, from.session)
		}
	}
	if !out.Deadline.IsZero() && !out.Deadline.Equal(d.wakeAt) {
		d.wakeAt = out.Deadline
		n.At(Since(out.Deadline), event{domain: d})
	}
}
