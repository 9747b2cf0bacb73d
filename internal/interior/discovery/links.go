package discovery

import (
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/internal/interior/linkstate"
)

// Link is what is known of one interface.
type Link struct {
	Port
	Up bool
	// Designated and Backup are set on a LAN.
	Designated, Backup linkstate.End
	Adjacencies        []Adjacency
}

// Adjacency is another router there.
type Adjacency struct {
	// Peer is what we advertise of it, which is what the Sceptic believes.
	linkstate.Peer
	Address netip.Addr
	// MAC is set if we can send to it, and it cannot answer neighbour discovery.
	MAC  [6]byte
	Boot int64
	// TwoWay means that a session can run. Damped means that the Sceptic is waiting, and
	// Absent that only its kernel answers.
	TwoWay, Damped, Absent bool
}

// Links describes each interface, in the order of the configuration.
func (m *Machine) Links() []Link {
	links := make([]Link, len(m.ports))
	for i, p := range m.ports {
		links[i] = Link{Port: p.Port, Up: p.Address.IsValid(), Designated: p.designated, Backup: p.backup}
		for _, n := range p.peers {
			a := Adjacency{
				Peer:    linkstate.Peer{End: n.End, Sends: n.sends.believed, Hears: n.hears.believed},
				Address: n.last.Address, Boot: n.last.Boot, TwoWay: n.twoWay,
				Damped: n.sends.works != n.sends.believed || n.hears.works != n.hears.believed, Absent: n.twoWay && n.unconfirmed >= absent,
			}
			if !n.twoWay && a.Hears {
				a.Receipt = linkstate.Receipt{Proof: proof(n.last.Token, linkstate.End{Router: m.Router, Port: p.Name}), Address: p.Address, MAC: p.MAC}
			}
			if !n.twoWay && a.Sends {
				a.Address, a.MAC = n.receipt.Address, n.receipt.MAC
			}
			links[i].Adjacencies = append(links[i].Adjacencies, a)
		}
	}
	return links
}

// RoundTrip returns that to a router on an interface, or 0 if it does not answer.
func (m *Machine) RoundTrip(name string, to linkstate.End) time.Duration {
	for _, n := range m.port(name).peers {
		if n.End == to && n.twoWay {
			return n.roundTrip
		}
	}
	return 0
}

// Settled reports whether each interface that works has a router on it, and each LAN has had time to show all of its own.
func (m *Machine) Settled() bool {
	return !slices.ContainsFunc(m.ports, func(p *port) bool {
		return p.Address.IsValid() && (p.Shared && p.ticks < electionWait || !slices.ContainsFunc(p.peers, func(n *peer) bool { return n.twoWay }))
	})
}
