// Package steering is what an agent wants of the kernel: its addresses, the
// routes that give each new connection the chosen source, and the filter that
// enforces hard rules.
package steering

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/hostagent/internal/probe"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/kernel/nft"
)

// Exempt is the firewall mark of the agent's own probes and lookups.
const Exempt = 0x6e697261

// Mark is on the agent's kernel state.
func Mark() kernel.Mark { return kernel.Mark{Protocol: 179, Metric: 6480, Table: "nira_agent"} }

// Address is one of the host's addresses.
type Address struct {
	choice.End
	Deprecated bool
}

// Plan is the agent's decisions.
type Plan struct {
	Link   kernel.Link
	Border netip.Addr
	// Addresses has the one to prefer first.
	Addresses []Address
	// Pins give the source for each address of a peer.
	Pins []choice.Pair
	// Restricted addresses are reached only by the Allowed pairs.
	Restricted []netip.Addr
	Allowed    []choice.Pair
	// Servers' answers pass whatever the rules.
	Servers []netip.AddrPort
}

// State translates the plan.
func (p Plan) State() kernel.State {
	state := kernel.State{Filter: p.filter()}
	if !p.Link.Enabled {
		return state
	}
	for _, a := range p.Addresses {
		state.Addresses = append(state.Addresses, kernel.Address{Link: p.Link.Index, Addr: a.Addr, Deprecated: a.Deprecated})
		viaBorder := kernel.Route{Link: p.Link.Index, Via: p.Border}
		// Where two routes have one destination, the first is installed.
		onLink, from, to := kernel.Route{Link: p.Link.Index, To: a.Prefix, Source: a.Addr}, viaBorder, viaBorder
		from.From, to.Source = a.Prefix, a.Addr
		if a.Peering() {
			to.To = netip.PrefixFrom(a.Addr, 48).Masked()
		}
		state.Routes = append(state.Routes, onLink, from, to)
	}
	for _, pin := range p.Pins {
		// Neighbours on the LAN are reached directly.
		if !slices.ContainsFunc(p.Addresses, func(a Address) bool { return a.Prefix.Contains(pin.Dst) }) {
			state.Routes = append(state.Routes, kernel.Route{To: netip.PrefixFrom(pin.Dst, 128), Link: p.Link.Index, Via: p.Border, Source: pin.Src})
		}
	}
	return state
}

// filter fails closed: it lists what is allowed, so a new address of ours opens
// nothing until the agent has judged it.
func (p Plan) filter() nft.Table {
	if len(p.Restricted) == 0 {
		return nft.Table{}
	}
	restricted := nft.Set{Name: "restricted", Type: nftables.TypeIP6Addr}
	for _, addr := range p.Restricted {
		restricted.Elements = append(restricted.Elements, addr.AsSlice())
	}
	allowed := nft.Set{Name: "allowed", Type: nftables.MustConcatSetType(nftables.TypeIP6Addr, nftables.TypeIP6Addr)}
	for _, pair := range p.Allowed {
		allowed.Elements = append(allowed.Elements, slices.Concat(pair.Src.AsSlice(), pair.Dst.AsSlice()))
	}
	icmp := nft.Protocol(unix.IPPROTO_ICMPV6)
	enforce := func(ours, theirs nft.Field) []nft.Rule {
		return []nft.Rule{
			nft.When(icmp, nft.Transport(0, 1).Compare(expr.CmpOpGte, byte(ipv6.ICMPTypeNeighborSolicitation)),
				nft.Transport(0, 1).Compare(expr.CmpOpLte, byte(ipv6.ICMPTypeNeighborAdvertisement)), nft.Accept()),
			nft.When(nft.InSet(allowed.Name, ours, theirs), nft.Accept()),
			nft.When(nft.InSet(restricted.Name, theirs), nft.Drop()),
		}
	}
	out := []nft.Rule{nft.When(nft.Meta(expr.MetaKeyMARK, nft.Number(Exempt)...), nft.Accept())}
	in := []nft.Rule{nft.When(icmp, nft.Transport(0, 1).Is(byte(ipv6.ICMPTypeEchoReply)), nft.Transport(probe.MagicOffset, 4).Is([]byte(probe.Magic)...), nft.Accept())}
	for _, server := range p.Servers {
		if server.Addr().Is6() {
			port := nft.Transport(0, 2).Is(byte(server.Port()>>8), byte(server.Port()))
			in = append(in, nft.When(nft.Source().Is(server.Addr().AsSlice()...), port, nft.Accept()))
		}
	}
	return nft.Table{Sets: []nft.Set{restricted, allowed}, Chains: []nft.Chain{
		{Name: "out", Type: nftables.ChainTypeFilter, Hook: nftables.ChainHookOutput, Rules: append(out, enforce(nft.Source(), nft.Destination())...)},
		{Name: "in", Type: nftables.ChainTypeFilter, Hook: nftables.ChainHookInput, Rules: append(in, enforce(nft.Destination(), nft.Source())...)},
	}}
}
