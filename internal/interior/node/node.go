// Package node is one router's whole protocol, without I/O: discovery feeds its link state,
// flooding brings the others', and the two make its map. The daemon and the simulator both wrap it.
package node

import (
	"bytes"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/interior/discovery"
	"github.com/nira/nira/internal/interior/flood"
	"github.com/nira/nira/internal/interior/linkstate"
	"github.com/nira/nira/internal/trust"
)

const (
	// A router that starts says nothing of its links until it has found its neighbours, or for so many
	// ticks. Meanwhile what its last run said stands, so a restart moves no traffic.
	settleTicks = 20
	// readyTicks bounds the wait for neighbours to synchronise.
	readyTicks = 60
	// propertyPause is the least time between two changes of properties.
	propertyPause = 500 * time.Millisecond
)

// Malformed is the fault of a router that signs link state that cannot be read.
const Malformed trust.Fault = "malformed"

// Config joins those of the parts. Flood.Changed is not told of link state.
type Config struct {
	Discovery discovery.Config
	Flood     flood.Config
}

// Session names a session that should run. It changes when the other router starts again.
type Session struct {
	Port    string
	To      linkstate.End
	Address netip.Addr
	Boot    int64
}

// Node takes events through its two parts. After any, Advance and then Flush are due.
type Node struct {
	Discovery *discovery.Machine
	Flood     *flood.Flooder
	// Links is as of the last Advance. OwnRevision rises when that changes, and Revision when the map does too.
	Links                 []discovery.Link
	OwnRevision, Revision int
	// Ready means that it has synchronised with its neighbours, or has waited long enough.
	Ready bool

	name     addressing.Domain
	states   linkstate.Map
	encoded  map[addressing.Domain][]byte
	sessions map[Session]*flood.Neighbour

	// Both are by interface, and "" is the router.
	properties, nextProperties map[string]algorithm.Properties
	propertiesAt               time.Time
	settled, unsent            bool
}

// New returns a node that knows only itself.
func New(now time.Time, c Config) (n *Node, err error) {
	n = &Node{
		Discovery: discovery.New(now, c.Discovery), name: c.Discovery.Router, unsent: true,
		encoded: map[addressing.Domain][]byte{}, sessions: map[Session]*flood.Neighbour{},
	}
	n.states, n.Links = linkstate.Map{n.name: {}}, n.Discovery.Links()
	changed := c.Flood.Changed
	c.Flood.Changed = func(router addressing.Domain, topic advert.Topic, body []byte) {
		if topic.Kind == advert.State {
			n.learn(router, body)
		} else {
			changed(router, topic, body)
		}
	}
	n.Flood, err = flood.New(now, c.Flood)
	return n, err
}

func (n *Node) learn(router addressing.Domain, body []byte) {
	if bytes.Equal(body, n.encoded[router]) {
		return
	}
	n.Revision++
	delete(n.states, router)
	delete(n.encoded, router)
	if len(body) > 0 {
		if s, err := linkstate.Decode(body); err != nil {
			n.Flood.Rejected(router, Malformed.Because("%v", err))
		} else {
			n.states[router], n.encoded[router] = s, body
		}
	}
	n.Discovery.Confirm(router, n.states[router])
}

// SetProperties replaces all of them, by interface, and for "" the router's. They have been checked, and are not modified.
func (n *Node) SetProperties(all map[string]algorithm.Properties) {
	if n.nextProperties = all; maps.EqualFunc(all, n.properties, maps.Equal) {
		n.nextProperties = nil
	}
}

// Advance brings the map up to date. It signs nothing, so that forwarding may change first.
func (n *Node) Advance(now time.Time) {
	links, changed := n.Links, n.Discovery.Advance(now)
	if changed {
		links = n.Discovery.Links()
	}
	if changed = changed && !reflect.DeepEqual(links, n.Links); changed {
		n.Links = links
		n.OwnRevision, n.Revision = n.OwnRevision+1, n.Revision+1
	}
	if n.nextProperties != nil && !now.Before(n.propertiesAt) {
		n.properties, n.nextProperties, n.propertiesAt, changed = n.nextProperties, nil, now.Add(propertyPause), true
		n.Revision++
	}
	if changed {
		n.states[n.name], n.unsent = n.state(), true
	}
	n.settled = n.settled || n.Discovery.Settled() || n.Discovery.Ticks() > settleTicks
	n.Ready = n.Ready || n.Discovery.Ticks() > readyTicks || n.settled && !slices.ContainsFunc(n.Sessions(), func(s Session) bool { return !n.Synchronised(s) })
}

func (n *Node) state() *linkstate.State {
	s := &linkstate.State{Properties: n.properties[""]}
	for _, l := range n.Links {
		p := linkstate.Port{Name: l.Name, Properties: n.properties[l.Name], Designated: l.Designated}
		for _, a := range l.Adjacencies {
			if a.Sends || a.Hears {
				p.Peers = append(p.Peers, a.Peer)
			}
		}
		if len(p.Peers) > 0 {
			s.Ports = append(s.Ports, p)
		}
	}
	return s
}

// Flush signs and sends, and returns when Advance is next due.
func (n *Node) Flush(now time.Time) time.Time {
	if n.settled && n.unsent {
		n.unsent = false
		_ = n.Flood.Advertise(now, advert.Topic{Kind: advert.State}, n.states[n.name].Encode()) // only an item can lack room
	}
	next := deadline.Earliest(n.Flood.Flush(now), n.Discovery.Flush(now))
	if n.nextProperties != nil {
		next = deadline.Earliest(next, n.propertiesAt)
	}
	return next
}

// Graph works out what can be reached.
func (n *Node) Graph() linkstate.Graph { return n.states.Graph(n.name) }

// Sessions returns those that should run: one with each router that we hear, and that hears us.
func (n *Node) Sessions() (all []Session) {
	for _, l := range n.Links {
		for _, a := range l.Adjacencies {
			if a.TwoWay {
				all = append(all, Session{l.Name, a.End, a.Address, a.Boot})
			}
		}
	}
	return all
}

// Meet starts flooding on a session, in place of any earlier one of the same name.
func (n *Node) Meet(s Session, send func(flood.Lane, flood.Message)) *flood.Neighbour {
	n.Part(s)
	n.sessions[s] = n.Flood.Meet(s.To.Router, send)
	return n.sessions[s]
}

// Part ends that.
func (n *Node) Part(s Session) {
	n.Flood.Part(n.sessions[s])
	delete(n.sessions, s)
}

// Synchronised reports whether a session runs, and has brought all that we lacked.
func (n *Node) Synchronised(s Session) bool {
	return n.sessions[s] != nil && n.sessions[s].Synchronised()
}
