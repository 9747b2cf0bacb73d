package routeserver

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/icmp6"
	"github.com/nira/nira/internal/kernel/nft"
)

// This file is a plan as nftables. The kernel routes before it translates a source, so a
// packet is first given its exit's mark, by which it is routed, and then that exit's prefix.

const (
	// openedSet counts the packets of new connections to each named address.
	openedSet = "opened"
	// usedSet has the mark and the named address of each route that UDP has taken lately.
	usedSet = "used"
	// failures is the interface to which the forwarder sends what has no way on.
	failures = "nira-border"

	// The bits of a conntrack entry's state and status.
	stateRelated, stateNew, statusTranslated = 1 << 2, 1 << 3, 1 << 4
)

func (m mark) bytes() []byte { return nft.Number(int(m)) }

func (m mark) set() nft.Rule { return nft.When(nft.Value(m.bytes()), nft.SetMark()) }

func masked(mask, or mark) nft.Rule {
	return nft.Rule{&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Mask: mask.bytes(), Xor: or.bytes()}}
}

func equals(m mark) nft.Rule { return nft.Rule{&expr.Cmp{Register: 1, Data: m.bytes()}} }

func markIs(mask, m mark) nft.Rule { return nft.When(nft.Read(nft.Mark), masked(mask, 0), equals(m)) }

func interfaceName(name string) []byte {
	return append([]byte(name), make([]byte, unix.IFNAMSIZ-len(name))...)
}

func membersOf(c class) string { return fmt.Sprint("profile_", c) }

func (p plan) table() nft.Table {
	filter, nat := nftables.ChainTypeFilter, nftables.ChainTypeNAT
	lan := interfaceName(p.Ports.LAN)
	fromLAN, ours := nft.Meta(expr.MetaKeyIIFNAME, lan...), markIs(marksMask, marks)
	fromHost, translated := nft.When(fromLAN, nft.Source().In(p.Prefix)), nft.FlowHas(expr.CtKeySTATUS, statusTranslated)
	toFailures := nft.Meta(expr.MetaKeyOIFNAME, interfaceName(failures)...)

	var known, sources []nft.Rule
	forward := []nft.Rule{
		nft.When(fromHost, ours, nft.Protocol(unix.IPPROTO_UDP), nft.InSet("named", nft.Destination()), nft.Read(nft.Mark, nft.Destination()), nft.CountIn(usedSet)),
		nft.When(fromHost, ours, nft.Jump("guard_out")),
		// Refused here, it leaves no conntrack entry that would keep its retries from being translated.
		nft.When(fromHost, toFailures, nft.Reject(icmp6.CodeNoRoute)),
		nft.When(fromHost, nft.Accept()),
		nft.When(nft.Meta(expr.MetaKeyOIFNAME, lan...), nft.Destination().In(p.Prefix), translated, nft.Read(nft.FlowMark{}), masked(marksMask, 0), equals(marks), nft.Goto("replies")),
	}
	for _, e := range p.exits {
		known = append(known, nft.When(nft.Read(nft.FlowMark{}), equals(e.mark), nft.Read(nft.Mark), masked(marksMask|classMask, e.mark&^marks), nft.SetMark()))
		sources = append(sources, nft.When(markIs(^classMask, e.mark), nft.Value(e.mark.bytes()), nft.Rule{&expr.Ct{Key: expr.CtKeyMARK, Register: 1, SourceRegister: true}}, mapTo(e.lan)))
		// A host that took an address on a chain would choose its own route.
		forward = append(forward, nft.When(fromLAN, nft.Source().In(e.lan), nft.Drop()))
	}
	return nft.Table{Sets: p.sets(), Chains: []nft.Chain{
		{Name: "class_out", Rules: p.classify(nft.Destination(), nft.DestinationPort())},
		{Name: "class_in", Rules: p.classify(nft.Source(), nft.SourcePort())},
		{Name: "guard_out", Rules: guard(nft.Destination(), nft.Reject(icmp6.CodeProhibited))},
		{Name: "guard_in", Rules: guard(nft.Source(), nft.Drop())},
		{Name: "known", Rules: known},
		{Name: "replies", Rules: []nft.Rule{nft.Jump("class_in"), nft.Jump("known"), nft.Jump("guard_in")}},
		{Name: "choose", Rules: []nft.Rule{
			nft.When(translated, nft.Jump("class_out")),
			nft.When(translated, nft.Goto("known")),
			// What the system routes by an interface that is not the border's, such as a VPN's, is left to it.
			nft.When(nft.Rule{&expr.Fib{Register: 1, FlagDADDR: true, ResultOIFNAME: true}, &expr.Lookup{SourceRegister: 1, SetName: "links", Invert: true}}, nft.Return()),
			nft.Jump("class_out"),
			nft.When(nft.FlowHas(expr.CtKeySTATE, stateNew), nft.InSet(openedSet, nft.Destination()), nft.FromMap("pins", nft.Mark, nft.Destination()), nft.SetMark(), nft.Return()),
			nft.When(nft.FlowHas(expr.CtKeySTATE, stateNew), nft.FromMap("rest", nft.Mark), nft.SetMark()),
		}},
		{Name: "steer", Type: filter, Hook: nftables.ChainHookPrerouting, Priority: *nftables.ChainPriorityMangle, Rules: []nft.Rule{nft.When(fromHost, nft.Goto("choose"))}},
		{Name: "destinations", Type: nat, Hook: nftables.ChainHookPrerouting, Priority: *nftables.ChainPriorityNATDest, Rules: []nft.Rule{
			nft.When(fromHost, nft.FromMap("moves", nft.Mark, nft.Destination()), nft.Rule{&expr.NAT{Type: expr.NATTypeDestNAT, Family: unix.NFPROTO_IPV6, RegAddrMin: 1}}),
		}},
		{Name: "guard", Type: filter, Hook: nftables.ChainHookForward, Priority: *nftables.ChainPriorityFilter, Rules: forward},
		{Name: "sources", Type: nat, Hook: nftables.ChainHookPostrouting, Priority: *nftables.ChainPriorityNATSource, Rules: sources},
		// With br_netfilter, Linux takes a packet from a bridge whose destination we have moved to have come in by its
		// exit. It would redirect the host to the provider's router, which is not on the LAN.
		{Name: "redirects", Type: filter, Hook: nftables.ChainHookOutput, Priority: *nftables.ChainPriorityFilter, Rules: []nft.Rule{
			nft.When(nft.ICMP(ipv6.ICMPTypeRedirect, ipv6.ICMPTypeRedirect), nft.Destination().In(p.Prefix), nft.Drop()),
		}},
	}}
}

// mapTo replaces the source's first bits, so each host keeps an address of its own.
func mapTo(prefix netip.Prefix) nft.Rule {
	last := prefix.Addr().As16()
	for bit := prefix.Bits(); bit < 128; bit++ {
		last[bit/8] |= 0x80 >> (bit % 8)
	}
	return nft.When(nft.Value(prefix.Addr().AsSlice()), nft.Rule{
		&expr.Immediate{Register: 2, Data: last[:]},
		&expr.NAT{Type: expr.NATTypeSourceNAT, Family: unix.NFPROTO_IPV6, RegAddrMin: 1, RegAddrMax: 2, Prefix: true},
	})
}

// classify marks a packet with its class, given where it has the far end's address and port.
func (p plan) classify(far, port nft.Field) (rules []nft.Rule) {
	for i, profile := range p.Profiles {
		c := class(i + 1)
		for _, ports := range profile.Match.Ports {
			for _, ports := range ports.Each() {
				match := nft.When(nft.Protocol(ports.Protocol), port.Between(nft.Port(ports.First), nft.Port(ports.Last)))
				rules = append(rules, nft.When(match, nft.InSet(membersOf(c), far), c.mark().set(), nft.Return()))
				if _, covers := p.rest[c]; covers {
					rules = append(rules, nft.When(match, nft.NotInSet("named", far), c.mark().set(), nft.Return()))
				}
			}
		}
	}
	return append(rules, marks.set())
}

// guard holds the hard rules against every packet, so that a new rule binds old connections too.
func guard(far nft.Field, refuse nft.Rule) []nft.Rule {
	return []nft.Rule{
		nft.When(nft.InSet("allowed", nft.Mark, far), nft.Return()),
		nft.When(nft.NotInSet("named", far), nft.InSet("open", nft.Mark), nft.Return()),
		nft.When(nft.FlowHas(expr.CtKeySTATE, stateRelated), nft.Protocol(unix.IPPROTO_ICMPV6), nft.Return()),
		refuse,
	}
}

func (p plan) sets() []nft.Set {
	address, number := nftables.TypeIP6Addr, nftables.TypeMark
	both := nftables.MustConcatSetType(number, address)
	named, opened, links := nft.Set{Name: "named", Type: address}, nft.Set{Name: openedSet, Type: address, Counted: true}, nft.Set{Name: "links", Type: nftables.TypeIFName}
	pins, moves, allowed := nft.Set{Name: "pins", Type: both, Value: number}, nft.Set{Name: "moves", Type: both, Value: address}, nft.Set{Name: "allowed", Type: both}
	rest, open := nft.Set{Name: "rest", Type: number, Value: number}, nft.Set{Name: "open", Type: number}
	var members []nft.Set
	for addr := range p.named {
		named.Put(nil, addr.AsSlice())
		opened.Put(nil, addr.AsSlice())
	}
	for i, profile := range p.Profiles {
		if set := (nft.Set{Name: membersOf(class(i + 1)), Type: address}); profile.Match.ByFlow() {
			for addr, classes := range p.named {
				if slices.Contains(classes, class(i+1)) {
					set.Put(nil, addr.AsSlice())
				}
			}
			members = append(members, set)
		}
	}
	for from, to := range p.pins {
		if pins.Put(to.mark.bytes(), from.mark.bytes(), from.addr.AsSlice()); to.addr != from.addr {
			moves.Put(to.addr.AsSlice(), to.mark.bytes(), from.addr.AsSlice())
		}
	}
	for t := range p.allowed {
		allowed.Put(nil, t.mark.bytes(), t.addr.AsSlice())
	}
	for c, to := range p.rest {
		rest.Put(to.bytes(), c.mark().bytes())
	}
	for m, ok := range p.open {
		if ok {
			open.Put(nil, m.bytes())
		}
	}
	// While no daemon runs there is no route, and so no name.
	links.Put(nil, interfaceName(""))
	links.Put(nil, interfaceName(failures))
	for _, port := range p.Ports.Neighbours {
		for _, name := range append([]string{port.Interface}, port.Others...) {
			links.Put(nil, interfaceName(name))
		}
	}
	return append(members, named, opened, links, pins, moves, allowed, rest, open, nft.Set{Name: usedSet, Type: both, Timeout: 2 * retryUsed})
}
