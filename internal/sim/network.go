// Package sim runs the daemons' own state machines and tables on a virtual clock.
package sim

import (
	"errors"
	"net/netip"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/fib"
	"github.com/nira/nira/internal/topology"
	"github.com/nira/nira/tipp"
)

// Network is a topology whose domains speak TIPP. The Core is a full mesh that
// never fails.
type Network struct {
	clock
	domains map[addressing.Domain]*domain
	links   map[tipp.Link]*end // by the domain at that end, then the other
	core    map[addressing.Domain]netip.Prefix
	delay   func() time.Duration
	err     error
}

type domain struct {
	name    addressing.Domain
	speaker *tipp.Speaker
	tables  *forwarder.Tables // nil when out of date
	wakeAt  time.Time
}

// end is one domain's side of a link.
type end struct {
	domain *domain
	other  *end
	wire   *wire
	// session is the one that this end believes in. Events reach it in order,
	// the last of them at busyUntil.
	session   int
	busyUntil time.Time
}

type wire struct {
	up      bool
	session int
}

// New returns a network whose links are about to come up. Each message, and
// each end's noticing of a change, takes a time that delay gives.
func New(t *topology.Topology, delay func() time.Duration) (*Network, error) {
	n := &Network{domains: map[addressing.Domain]*domain{}, links: map[tipp.Link]*end{}, core: t.CorePrefixes(), delay: delay}
	n.now = time.Unix(0, 0)
	customers, slots := t.Customers(), map[addressing.Domain]uint32{}
	for _, d := range t.Domains {
		n.domains[d.Name] = &domain{name: d.Name, speaker: tipp.NewSpeaker(tipp.Config{
			Domain: d.Name, Prefix: n.core[d.Name], SlotBits: addressing.SlotBits(len(customers[d.Name])),
			Budget: d.Budget.OrDefault(), Tags: config.Strings(d.Tags), Grace: time.Minute, MaxHoldDown: time.Minute,
		})}
		n.flush(n.domains[d.Name])
	}
	for _, l := range t.Links {
		a, b := l.Between[0], l.Between[1]
		upper := tipp.Neighbour{Name: a, Relationship: tipp.Peer, Cost: uint32(*l.Cost), Tags: config.Strings(l.Tags), MTU: l.MTU}
		lower := upper
		if lower.Name = b; l.Kind == topology.Transit {
			slots[a]++
			upper.Relationship, lower.Relationship, lower.Slot = tipp.Provider, tipp.Customer, slots[a]
		} else if l.Kind != topology.Peering {
			continue
		}
		if err := errors.Join(n.domains[a].speaker.Add(lower, tipp.Memory{}), n.domains[b].speaker.Add(upper, tipp.Memory{})); err != nil {
			return nil, err
		}
		here := &end{domain: n.domains[a], wire: &wire{}}
		here.other = &end{domain: n.domains[b], wire: here.wire, other: here}
		n.links[tipp.Link{From: a, To: b}], n.links[tipp.Link{From: b, To: a}] = here, here.other
		n.SetLink(a, b, true)
	}
	return n, nil
}

// Err returns the first message that a domain refused, which would be a bug.
func (n *Network) Err() error { return n.err }

// Speaker returns a domain's state machine, to be read.
func (n *Network) Speaker(name addressing.Domain) *tipp.Speaker { return n.domains[name].speaker }

// LinkUp returns the truth about a link.
func (n *Network) LinkUp(a, b addressing.Domain) bool {
	e := n.links[tipp.Link{From: a, To: b}]
	return e == nil || e.wire.up
}

// SetLink fails or restores a link. A failure loses the messages in flight.
func (n *Network) SetLink(a, b addressing.Domain, up bool) {
	here := n.links[tipp.Link{From: a, To: b}]
	if here.wire.up == up {
		return
	}
	here.wire.up, here.wire.session = up, here.wire.session+1
	session := here.wire.session
	for _, e := range []*end{here, here.other} {
		n.deliver(e, func() {
			if e.session = session; up {
				e.domain.speaker.SessionUp(n.now, e.other.domain.name)
			} else {
				e.domain.speaker.SessionDown(n.now, e.other.domain.name)
			}
		})
	}
}

func (n *Network) deliver(to *end, event func()) {
	if at := n.now.Add(n.delay()); at.After(to.busyUntil) {
		to.busyUntil = at
	}
	n.at(to.busyUntil, func() {
		event()
		n.flush(to.domain)
	})
}

func (n *Network) flush(d *domain) {
	out := d.speaker.Flush(n.now)
	if out.Forwarding {
		d.tables = nil
	}
	for _, envelope := range out.Messages {
		from := n.links[tipp.Link{From: d.name, To: envelope.To}]
		session := from.session
		n.deliver(from.other, func() {
			if session == from.wire.session && n.err == nil {
				n.err = from.other.domain.speaker.Receive(d.name, envelope.Message)
			}
		})
	}
	if !out.Deadline.IsZero() && !out.Deadline.Equal(d.wakeAt) {
		d.wakeAt = out.Deadline
		n.at(out.Deadline, func() { n.flush(d) })
	}
}

// Tables returns a domain's forwarding tables.
func (n *Network) Tables(name addressing.Domain) *forwarder.Tables {
	d := n.domains[name]
	if d.tables == nil {
		d.tables = fib.Build(d.speaker)
		for other, prefix := range n.core {
			if n.core[name].IsValid() && other != name {
				d.tables.Routing.Set(prefix, forwarder.NextHop{Action: forwarder.Forward, Neighbour: other})
			}
		}
	}
	return d.tables
}

// Walk follows a packet until a domain delivers or drops it, or it returns to
// one that it has passed. It returns the domains, and the last one's next hop.
func (n *Network) Walk(from addressing.Domain, src, dst netip.Addr) (addressing.Path, forwarder.NextHop) {
	for path := (addressing.Path{from}); ; {
		next := n.Tables(path[len(path)-1]).Lookup(src, dst)
		if next.Action != forwarder.Forward || next.Down || path.Contains(next.Neighbour) {
			return path, next
		}
		path = append(path, next.Neighbour)
	}
}
