// Package steering is what an agent wants of the kernel: its addresses and
// routes, the rewrite between identities and locators, and the filter that
// enforces hard rules on plain addresses.
package steering

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/hostagent/internal/ordinary"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/cgroup"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/valley"
)

// Firewall marks.
const (
	// Exempt is on the agent's own probes, lookups and exchanges.
	Exempt   = 0x6e697261
	rerouted = Exempt + 1
	// A packet for an identity has its class's mark, and then its channel's.
	classMarks, channelMarks = 0x6e6a0000, 0x6e6b0000
)

// minRTO lets TCP resend soon after a switch. Its default is 200 ms.
const minRTO = 20 * time.Millisecond

// Mark is on the agent's kernel state.
func Mark() kernel.Mark {
	return kernel.Mark{Protocol: kernel.AgentProtocol, Metric: 6480, Table: "nira_agent", Guest: true}
}

// Class numbers the rules that connections may be under. 0 is none.
type Class uint16

// Mark returns the class's firewall mark.
func (c Class) Mark() uint32 { return classMarks | uint32(c) }

// ChannelMark returns a channel's firewall mark.
func ChannelMark(n session.Number) uint32 { return channelMarks | uint32(n) }

// ClassOf reverses Class.Mark.
func ClassOf(mark uint32) (Class, bool) { return Class(mark), mark&^0xffff == classMarks }

// ChannelOf reverses ChannelMark.
func ChannelOf(mark uint32) (session.Number, bool) {
	return session.Number(mark), mark&^0xff == channelMarks
}

// Address is one of the host's plain addresses.
type Address struct {
	choice.End
	Deprecated bool
	// Uplink is set unless the address is from a border.
	Uplink *ordinary.Uplink
}

// Plan is the agent's decisions.
type Plan struct {
	Link        kernel.Link
	Border      netip.Addr
	TUN, Detour int
	Identity    netip.Addr
	// Walled means that the host may rely on a firewall in the network.
	Walled bool
	// Addresses has the one to prefer first.
	Addresses []Address
	Peers     []Peer

	// Sockets and then Matches give a connection its class.
	Sockets map[Owner]Class
	Matches []Match
	// Hard are the classes that have a hard rule.
	Hard []Class
	// Guarded are our services that have a hard rule.
	Guarded []session.Socket
	// Servers' answers pass whatever the rules.
	Servers []netip.AddrPort
	// Muted are the identities whose flows are not counted.
	Muted []netip.Addr
	// Exposure is nil if every port is open to all.
	Exposure *Exposure
}

// Owner is a user's socket.
type Owner struct {
	session.Socket
	User uint32
}

// Match selects packets that fit one item of each list that is not empty.
type Match struct {
	Class Class
	// Named limits it to the peers that have the class in their Named.
	Named  bool
	Ports  []exposure.Ports
	Users  []config.User
	Groups []cgroup.ID
}

// Peer is a name that is in use.
type Peer struct {
	// Addresses are its plain ones, and Pins give the source for each.
	Addresses []netip.Addr
	Pins      []choice.Pair
	// Allowed has the plain pairs for each class that has a hard rule. Those of
	// class 0 bind every packet, in both directions.
	Allowed map[Class][]choice.Pair
	Named   []Class

	// The rest is for a peer that runs an agent.
	Identity netip.Addr
	MTU      int
	Services []session.Socket
	Channels []Channel
	// Audiences are those of our Exposure that admit it.
	Audiences []Audience
}

// Channel is the traffic with one peer under one rule.
type Channel struct {
	Number session.Number
	// Ours means that we opened it, for the connections of Class to Service.
	Ours    bool
	Class   Class
	Service session.Socket
	// Ruled means that the peer opened it under a hard rule.
	Ruled bool
	// Sealed means that its packets may come only through the agent.
	Sealed bool
	// Guided means that our Exposure admits the peer to Service by this channel, whose rule keeps to the routes that may.
	Guided bool
	// Accepted are the plain pairs that packets may come by.
	Accepted []choice.Pair
	// Rewrite is the pair that packets go by. If it is zero, they go to the agent.
	Rewrite choice.Pair
	// Fresh is zero, or one more pair of locators that packets may come by. With OnFresh, they go by it too.
	Fresh   choice.Pair
	OnFresh bool
	MTU     int
}

// locators are those that packets go by.
func (c Channel) locators() choice.Pair {
	if c.OnFresh {
		return c.Fresh
	}
	return c.Number.Pair(c.Rewrite)
}

// State translates the plan.
func (p Plan) State() kernel.State {
	// Deprecated, so that the kernel never picks them for other traffic.
	state := kernel.State{Filter: p.table(), Addresses: []kernel.Address{{Link: p.TUN, Addr: p.Identity, Deprecated: true}}}
	toIdentity := kernel.Route{To: identity.Space(), Link: p.TUN, Source: p.Identity, MTU: p.Link.MTU, MinRTO: minRTO}
	state.Routes = append(state.Routes, toIdentity, p.detour(kernel.Route{To: valley.Space()}))
	for _, peer := range p.Peers {
		if toIdentity.To, toIdentity.MTU = netip.PrefixFrom(peer.Identity, 128), peer.MTU; len(peer.Channels) > 0 && peer.MTU < p.Link.MTU {
			state.Routes = append(state.Routes, toIdentity)
		}
	}
	if p.Link.Enabled {
		p.addOwn(&state)
		p.addPeers(&state)
	}
	return state
}

func (p Plan) detour(r kernel.Route) kernel.Route {
	r.Link, r.Via, r.MTU = p.Detour, netip.Addr{}, cmp.Or(r.MTU, max(1280, p.Link.MTU-valley.Size))
	return r
}

// numbers returns the channels for which we need locators.
func (p Plan) numbers() []session.Number {
	numbers := map[session.Number]bool{2: true, 3: true}
	for _, peer := range p.Peers {
		for _, c := range peer.Channels {
			numbers[c.Number] = true
		}
	}
	return slices.Sorted(maps.Keys(numbers))
}

// freshLocators returns ours, by the channel that each serves.
func (p Plan) freshLocators() map[netip.Addr]session.Number {
	locators := map[netip.Addr]session.Number{}
	for _, peer := range p.Peers {
		for _, c := range peer.Channels {
			if c.Fresh.Src.IsValid() && session.NumberOf(c.Fresh.Src) >= session.FirstFresh {
				locators[c.Fresh.Src] = c.Number
			}
		}
	}
	return locators
}

func (p Plan) addOwn(state *kernel.State) {
	numbers, fresh := p.numbers(), p.freshLocators()
	for _, a := range p.Addresses {
		link := p.Link.Index
		if a.Way != nil {
			link, a.Deprecated = p.Detour, true
		} else if a.Uplink != nil { // other programs keep to the machine's own addresses
			link, a.Deprecated = a.Uplink.Link, true
		}
		state.Addresses = append(state.Addresses, kernel.Address{Link: link, Addr: a.Addr, Deprecated: a.Deprecated})
		for _, n := range numbers {
			state.Addresses = append(state.Addresses, kernel.Address{Link: link, Addr: n.Locator(a.Addr), Deprecated: true})
		}
		for locator := range fresh {
			if session.NumberOf(locator).Locator(a.Addr) == locator {
				state.Addresses = append(state.Addresses, kernel.Address{Link: link, Addr: locator, Deprecated: true})
			}
		}
		if a.Way != nil {
			state.Routes = append(state.Routes, p.detour(kernel.Route{From: valley.Space(), First: true}))
			continue
		} else if a.Uplink != nil {
			state.Routes = append(state.Routes, a.byUplink(kernel.Route{From: a.Prefix})...)
			continue
		}
		viaBorder := kernel.Route{Link: p.Link.Index, Via: p.Border}
		// Where two routes have one destination, the first is installed.
		onLink, from, to := kernel.Route{Link: p.Link.Index, To: a.Prefix, Source: a.Addr}, viaBorder, viaBorder
		from.From, to.Source = a.Prefix, a.Addr
		if a.Peering() {
			to.To = netip.PrefixFrom(a.Addr, 48).Masked()
		}
		state.Routes = append(state.Routes, onLink, from, to)
	}
}

// byUplink returns a route by the address's own router, if it has one and needs it.
func (a Address) byUplink(r kernel.Route) []kernel.Route {
	if r.Link, r.Via = a.Uplink.Link, a.Uplink.Router; !a.Uplink.Routed || a.Prefix.Contains(r.To.Addr()) {
		return nil
	}
	return []kernel.Route{r}
}

func (p Plan) addPeers(state *kernel.State) {
	add := func(pair choice.Pair, to, source netip.Addr, mtu int) {
		// Each source has its own router. So a pin is only for the programs that have yet to get one.
		if i := slices.IndexFunc(p.Addresses, func(a Address) bool { return a.Addr == pair.Src && a.Uplink != nil }); i >= 0 && !valley.Space().Contains(to) {
			from := p.Addresses[i].Prefix
			if source.IsValid() {
				from = netip.PrefixFrom(netip.IPv6Unspecified(), 128)
			}
			state.Routes = append(state.Routes, p.Addresses[i].byUplink(kernel.Route{To: netip.PrefixFrom(to, 128), From: from, Source: source, MTU: mtu})...)
			return
		}
		route := kernel.Route{To: netip.PrefixFrom(to, 128), Link: p.Link.Index, Via: p.Border, Source: source, MTU: mtu}
		// Neighbours on the LAN are reached directly. A source that stands for a way cannot be
		// pinned, since that would take every other source with it.
		if valley.Space().Contains(to) {
			state.Routes = append(state.Routes, p.detour(route))
		} else if !valley.Space().Contains(source) && !slices.ContainsFunc(p.Addresses, func(a Address) bool { return a.Way == nil && a.Prefix.Contains(to) }) {
			state.Routes = append(state.Routes, route)
		}
	}
	for _, peer := range p.Peers {
		for _, pin := range peer.Pins {
			add(pin, pin.Dst, pin.Src, 0)
		}
		// The kernel makes fragments after the rewrite, by the route to the locator.
		for _, c := range peer.Channels {
			if c.Rewrite.Dst.IsValid() && c.MTU < p.Link.MTU {
				add(c.Rewrite, c.locators().Dst, netip.Addr{}, c.MTU)
			}
		}
	}
}
