// Package discovery finds the routers on each interface, judges each direction of each link,
// and elects a LAN's designated router. It does no I/O. It counts ticks and not time, so
// a pause of ours fails no link.
package discovery

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/interior/linkstate"
	"github.com/nira/nira/internal/trust"
)

// Tick is the time between beacons.
const Tick = 50 * time.Millisecond

// Mismatched is the fault of a beacon that does not suit the interface.
const Mismatched trust.Fault = "mismatched"

// Config is what a Machine is given.
type Config struct {
	Router addressing.Domain // folded
	Ports  []Port
	// Secret keeps tokens from being guessed.
	Secret []byte
	// Grace is how long a router whose kernel answers may go without its daemon.
	Grace time.Duration
	// MaxHoldDown bounds the Sceptic's wait.
	MaxHoldDown time.Duration
	// Send sends a beacon to all on an interface, and Probe asks one kernel there for an echo.
	Send  func(port string, b Beacon)
	Probe func(port string, to netip.Addr)
	// Behind reports whether echoes have come that are not yet read, as when a module keeps the processors busy.
	Behind func() bool
}

// Port is an interface, as configured.
type Port struct {
	Name     string
	Shared   bool
	Priority uint8
}

// Carrier is what the kernel says of an interface that works. The zero value is one that does not.
type Carrier struct {
	Address netip.Addr // link-local
	MAC     [6]byte
}

type port struct {
	Port
	Carrier
	token [16]byte
	ticks int     // since the carrier came
	peers []*peer // in order of End
	// urgent means that a beacon should not wait for the tick.
	urgent bool
	election
}

// Machine is one router's part.
type Machine struct {
	Config
	ports           []*port
	started, tickAt time.Time
	ticks, tokens   int
	judgeAt         time.Time
	touched         bool
}

// New returns a machine whose interfaces have no carrier yet.
func New(now time.Time, c Config) *Machine {
	m := &Machine{Config: c, started: now, tickAt: now}
	for _, p := range c.Ports {
		m.ports = append(m.ports, &port{Port: p})
	}
	return m
}

func (m *Machine) port(name string) *port {
	if i := slices.IndexFunc(m.ports, func(p *port) bool { return p.Name == name }); i >= 0 {
		return m.ports[i]
	}
	return nil
}

func (m *Machine) newToken(p *port) {
	m.tokens++
	sum := sha256.Sum256(fmt.Appendf(nil, "%x %d %d", m.Secret, m.started.UnixNano(), m.tokens))
	p.token = [16]byte(sum[:])
}

// SetCarrier takes effect at the next Advance.
func (m *Machine) SetCarrier(now time.Time, name string, c Carrier) {
	p := m.port(name)
	if p == nil || p.Carrier == c {
		return
	}
	for _, n := range p.peers {
		n.heard = false
		m.lose(now, p, n)
	}
	m.newToken(p)
	p.Carrier, p.ticks, p.election, p.urgent, m.touched = c, 0, election{}, true, true
}

// Hear takes a genuine beacon.
func (m *Machine) Hear(now time.Time, name string, from addressing.Domain, b Beacon) error {
	p, end := m.port(name), linkstate.End{Router: from, Port: b.Port}
	switch {
	case p == nil || !p.Address.IsValid() || from == m.Router:
		return nil
	case b.Shared != p.Shared:
		return Mismatched.Because("%s and this router disagree on whether %s is a LAN; give shared the same value at both", from, name)
	}
	n := p.peer(end)
	if n == nil {
		return Mismatched.Because("%s has %d other routers, which is the limit", name, linkstate.MaxPeers)
	}
	return m.hear(now, p, n, b)
}

func compareEnds(a, b linkstate.End) int {
	return cmp.Or(cmp.Compare(a.Router, b.Router), cmp.Compare(a.Port, b.Port))
}

// peer finds one or adds it, unless there is no room. One that has gone keeps its record for the Sceptic while there is.
func (p *port) peer(end linkstate.End) *peer {
	at, found := slices.BinarySearchFunc(p.peers, end, func(n *peer, end linkstate.End) int { return compareEnds(n.End, end) })
	if found {
		return p.peers[at]
	} else if len(p.peers) < linkstate.MaxPeers {
		p.peers = slices.Insert(p.peers, at, &peer{End: end})
		return p.peers[at]
	} else if gone := slices.IndexFunc(p.peers, func(n *peer) bool { return !n.heard && !n.sends.believed }); gone >= 0 {
		p.peers = slices.Delete(p.peers, gone, gone+1)
		return p.peer(end)
	}
	return nil
}

// Answered takes the reply to a Probe.
func (m *Machine) Answered(name string, from netip.Addr) {
	if p := m.port(name); p != nil {
		for _, n := range p.peers {
			if n.last.Address == from {
				n.unanswered = 0
			}
		}
	}
}

// Confirm takes another router's link state, or nil, for the receipts in it.
func (m *Machine) Confirm(router addressing.Domain, s *linkstate.State) {
	for _, p := range m.ports {
		for _, n := range p.peers {
			if n.Router == router && n.receipt != (linkstate.Receipt{}) {
				n.receipt, m.touched = linkstate.Receipt{}, true
			}
		}
	}
	for i := 0; s != nil && i < len(s.Ports); i++ {
		receiver := linkstate.End{Router: router, Port: s.Ports[i].Name}
		for _, claim := range s.Ports[i].Peers {
			if claim.Router != m.Router || !linkLocal(claim.Receipt.Address) {
				continue
			} else if p := m.port(claim.Port); p != nil && claim.Receipt.Proof == proof(p.token, receiver) {
				if n := p.peer(receiver); n != nil {
					n.receipt, m.touched = claim.Receipt, true
				}
			}
		}
	}
}

// Advance judges the links, and reports whether Links may have changed. It sends nothing but probes.
func (m *Machine) Advance(now time.Time) bool {
	if deadline.Due(m.tickAt, now) {
		m.tickAt, m.ticks = now.Add(Tick), m.ticks+1
		behind := m.Behind()
		for _, p := range m.ports {
			p.ticks, p.urgent = p.ticks+1, true
			m.touched = m.touched || p.Shared && p.ticks == electionWait
			for _, n := range p.peers {
				m.tick(now, p, n, behind)
			}
		}
	}
	if !m.touched && !deadline.Due(m.judgeAt, now) {
		return false
	}
	m.touched, m.judgeAt = false, time.Time{}
	for _, p := range m.ports {
		for _, n := range p.peers {
			m.judgeAt = deadline.Earliest(m.judgeAt, n.judge(now, p, m.MaxHoldDown))
		}
		if p.Shared {
			p.elect(linkstate.End{Router: m.Router, Port: p.Name})
		}
	}
	return true
}

// Flush sends the beacons that are due, and returns when Advance is.
func (m *Machine) Flush(now time.Time) time.Time {
	for _, p := range m.ports {
		if p.urgent && p.Address.IsValid() {
			m.Send(p.Name, m.beacon(now, p))
		}
		p.urgent = false
	}
	return deadline.Earliest(m.tickAt, m.judgeAt)
}

// Ticks is how long the machine has run.
func (m *Machine) Ticks() int { return m.ticks }

// Boot names this run in its beacons.
func (m *Machine) Boot() int64 { return m.started.UnixMicro() }
