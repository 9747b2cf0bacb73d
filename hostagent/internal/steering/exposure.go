package steering

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/icmp6"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/kernel/nft"
	"github.com/nira/nira/internal/valley"
	"github.com/nira/nira/tipp"
)

// This file is the host's own filter, which holds whatever the borders do. It judges every
// packet from the end that opened a connection, so a new rule binds old connections too.

const (
	setExposed  = "exposed"  // protocol and a range of our ports: audience
	setConfined = "confined" // our address, protocol, our port: audience
	setAudience = "audience" // audience and a range of plain sources
	setGuests   = "guests"   // audience, identity
	setGuided   = "guided"   // identity, channel, protocol, our port
)

// Audience numbers a scope by the first port that has it, so a change to one rule leaves the others' numbers.
type Audience uint32

// Exposure is a host's rules, ready for the kernel. It is made only when they change, since there may be thousands.
type Exposure struct {
	// Audiences has the scopes that a peer's identity may be admitted to, on any channel.
	Audiences map[*exposure.Scope]Audience

	closed bool
	// discovery is where the border's answer comes. Its question is multicast, so conntrack sees no reply.
	discovery                   uint16
	exposed, confined, audience nft.Set
}

func newExposure() *Exposure {
	address, mark, protocol, port := nftables.TypeIP6Addr, nftables.TypeMark, nftables.TypeInetProto, nftables.TypeInetService
	join := nftables.MustConcatSetType
	return &Exposure{
		Audiences: map[*exposure.Scope]Audience{},
		exposed:   nft.Set{Name: setExposed, Type: join(protocol, port), Value: mark, Ranged: true},
		confined:  nft.Set{Name: setConfined, Type: join(address, protocol, port), Value: mark},
		audience:  nft.Set{Name: setAudience, Type: join(mark, address), Ranged: true},
	}
}

// Expose translates a table, for a host with some addresses whose TIPP is on a port.
func Expose(t exposure.Table, own []Address, discovery uint16) *Exposure {
	e := newExposure()
	e.closed, e.discovery = t.Closed, discovery
	for _, m := range t.Matches {
		first, last := socket(session.Socket{Protocol: m.Protocol, Port: m.First}), socket(session.Socket{Protocol: m.Protocol, Port: m.Last})
		id, scope := Audience(m.Protocol)<<16|Audience(m.First), m.Value.Scope
		for i, a := range own {
			if id := Audience(i+1)<<24 | id; scope.Region != nil && a.Way == nil {
				e.confined.Put(number(uint32(id)), a.Addr.AsSlice(), first)
				e.admit(id, scope.To(a.Segment))
			}
		}
		if scope.Region != nil || len(scope.Sources) == 0 {
			continue
		} else if _, known := e.Audiences[scope]; !known {
			e.Audiences[scope] = id
			e.admit(id, scope.Sources)
		}
		last[len(last)-1] = 1 // in the padding, which a packet has as 0
		e.exposed.PutRange(number(uint32(e.Audiences[scope])), first, last)
	}
	return e
}

func (e *Exposure) admit(id Audience, sources exposure.Sources) {
	for _, r := range sources.Ranges() {
		end := r.Last.Next()
		if !end.IsValid() { // the last of all is multicast, and no source
			end = r.Last
		}
		if r.First != end {
			e.audience.PutRange(nil, slices.Concat(number(uint32(id)), r.First.AsSlice()), slices.Concat(number(uint32(id)), end.AsSlice()))
		}
	}
}

func (p Plan) exposureSets() []nft.Set {
	address, mark, join := nftables.TypeIP6Addr, nftables.TypeMark, nftables.MustConcatSetType
	guests := nft.Set{Name: setGuests, Type: join(mark, address)}
	guided := nft.Set{Name: setGuided, Type: join(address, mark, nftables.TypeInetProto, nftables.TypeInetService)}
	for _, peer := range p.Peers {
		for _, id := range peer.Audiences {
			guests.Put(nil, number(uint32(id)), peer.Identity.AsSlice())
		}
		for _, c := range peer.Channels {
			if c.Guided {
				guided.Put(nil, peer.Identity.AsSlice(), number(ChannelMark(c.Number)), socket(c.Service))
			}
		}
	}
	e := p.Exposure
	if e == nil {
		e = newExposure()
	}
	return []nft.Set{e.exposed, e.confined, e.audience, guests, guided}
}

// hasSource matches a packet whose source is in a set, under the audience that comes before it.
func hasSource(set string) nft.Rule { return nft.InSet(set, nft.Found{}, nft.Source()) }

func (p Plan) exposureChains() []nft.Chain {
	from, to := nft.Source(), nft.Destination()
	chains := []nft.Chain{{Name: "refuse", Rules: []nft.Rule{
		nft.When(from.Head().In(identity.Space()), nft.MarkFlow()), // so that the error goes back by its channel
		nft.Reject(icmp6.CodeProhibited),
	}}, {Name: "exposure"}}
	if p.Exposure == nil {
		return chains
	}
	const dhcpClient, dhcpServer = 546, 547
	onLink := func(source, destination uint16) nft.Rule {
		return nft.When(from.In(netip.MustParsePrefix("fe80::/10")), nft.Protocol(unix.IPPROTO_UDP),
			nft.SourcePort().Is(nft.Port(source)...), nft.DestinationPort().Is(nft.Port(destination)...), nft.Return())
	}
	byPort := nft.FromMap(setExposed, protocolOf, nft.DestinationPort())
	chains[1].Rules = []nft.Rule{
		nft.When(direction(1), nft.Return()),
		nft.When(nft.Protocol(unix.IPPROTO_ICMPV6), nft.Return()),
		nft.When(nft.Protocol(valley.Protocol), nft.Return()), // what it holds comes here again
		nft.When(byPort, hasSource(setAudience), nft.Return()),
		nft.When(byPort, hasSource(setGuests), nft.Return()),
		nft.When(nft.InSet(setGuided, from, nft.Mark, protocolOf, nft.DestinationPort()), nft.Return()),
		nft.When(nft.FromMap(setConfined, to, protocolOf, nft.DestinationPort()), hasSource(setAudience), nft.Return()),
		onLink(tipp.Port, p.Exposure.discovery), onLink(dhcpServer, dhcpClient),
		nft.When(nft.Protocol(unix.IPPROTO_TCP), nft.Goto("refuse")),
		nft.When(nft.Protocol(unix.IPPROTO_UDP), nft.Goto("refuse")),
	}
	if p.Exposure.closed {
		chains[1].Rules = append(chains[1].Rules, nft.Goto("refuse"))
	}
	return chains
}
