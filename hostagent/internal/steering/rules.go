package steering

import (
	"encoding/binary"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/hostagent/internal/activity"
	"github.com/nira/nira/hostagent/internal/packets"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/kernel/nft"
	"github.com/nira/nira/internal/probe"
	"github.com/nira/nira/internal/valley"
)

// The rewrite is outermost, so that conntrack and the host's own firewall see
// identities, which never change. Inbound it follows reassembly, at -400.
const rewriteOut, rewriteIn, afterConntrack = 300, -350, -150

const protocolOf = nft.Known(expr.MetaKeyL4PROTO)

func markIn(address nft.Field) nft.Field {
	return nft.Field{Base: address.Base, Offset: address.Offset + packets.MarkInAddress, Len: 4}
}

// beforeMark is the rest. Newer kernels let a rule write only the whole of an address.
func beforeMark(address nft.Field) nft.Field {
	return nft.Field{Base: address.Base, Offset: address.Offset, Len: packets.MarkInAddress}
}

func discovery() nft.Rule {
	return nft.When(nft.ICMP(ipv6.ICMPTypeNeighborSolicitation, ipv6.ICMPTypeNeighborAdvertisement), nft.Accept())
}

// opening matches packets from the end that opened their connection.
func opening() nft.Rule { return direction(0) }

func direction(d byte) nft.Rule {
	return nft.Rule{&expr.Ct{Key: expr.CtKeyDIRECTION, Register: 1}, &expr.Cmp{Register: 1, Data: []byte{d}}}
}

func flowState(bits uint32) nft.Rule { return nft.FlowHas(expr.CtKeySTATE, bits) }

func setClass(c Class) nft.Rule { return nft.When(nft.Value(number(c.Mark())), nft.SetMark()) }

func wake() nft.Rule {
	return nft.Rule{&expr.Log{Key: 1 << unix.NFTA_LOG_GROUP, Group: activity.Group}}
}

func atMost(perSecond uint64) nft.Rule {
	return nft.Rule{&expr.Limit{Type: expr.LimitTypePkts, Rate: perSecond, Unit: expr.LimitTimeSecond, Burst: uint32(perSecond / 5)}}
}

func isNot(key expr.MetaKey, value ...byte) nft.Rule {
	return append(nft.Read(nft.Known(key)), &expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: value})
}

// countFlow counts a packet with the others of its flow.
func (p Plan) countFlow(set string, peer nft.Field) []nft.Rule {
	var counted nft.Rule
	if len(p.Muted) > 0 {
		counted = nft.NotInSet(setMuted, peer)
	}
	byPorts := nft.When(counted, nft.Read(peer, nft.Mark, protocolOf, nft.SourcePort(), nft.DestinationPort()), nft.CountIn(set))
	return []nft.Rule{
		nft.When(nft.Protocol(unix.IPPROTO_TCP), byPorts),
		nft.When(nft.Protocol(unix.IPPROTO_UDP), byPorts),
		nft.When(isNot(expr.MetaKeyL4PROTO, unix.IPPROTO_TCP), isNot(expr.MetaKeyL4PROTO, unix.IPPROTO_UDP), nft.Read(peer, nft.Mark, protocolOf, nft.Zero{}, nft.Zero{}), nft.CountIn(set)),
	}
}

// count counts a channel's packet, and wakes the agent if the other direction is
// quiet. While the limit bites, the agent is awake anyway.
func count(set, other string, peer nft.Field) []nft.Rule {
	return []nft.Rule{nft.When(nft.Read(peer, nft.Mark), nft.CountIn(set), nft.Rule{&expr.Lookup{SourceRegister: 1, SetName: other, Invert: true}}, atMost(200), wake())}
}

func markIs(op expr.CmpOp, mark uint32) nft.Rule {
	return nft.When(nft.Read(nft.Mark), nft.Rule{&expr.Cmp{Op: op, Register: 1, Data: number(mark)}})
}

// identityRules find the channel of a program's packet. Most packets end at the
// rule for established connections, so as little as can be comes before it.
func (p Plan) identityRules() []nft.Rule {
	from, to := nft.Source(), nft.Destination()
	rules := []nft.Rule{
		nft.When(from.Compare(expr.CmpOpNeq, p.Identity.AsSlice()...), to.Compare(expr.CmpOpNeq, p.Identity.AsSlice()...), nft.Drop()),
		nft.When(markIs(expr.CmpOpNeq, 0), nft.InSet(setChannels, to, nft.Mark), nft.MarkFlow(), nft.Goto("carry")), // from the agent
	}
	// The opener matches each packet, so a new policy moves old connections. A
	// reply, or a packet whose program has gone, keeps its connection's channel.
	if len(p.Sockets)+len(p.Matches) > 0 {
		remote := to.Compare(expr.CmpOpNeq, p.Identity.AsSlice()...)
		rules = append(rules, nft.When(opening(), remote, nft.Jump("rematch")), nft.When(nft.Protocol(unix.IPPROTO_UDP), remote, nft.Jump("rematch_reply")))
	}
	// A service's new rule moves those of a main channel, since its host may now admit only the service's.
	for main := session.Number(2); main <= 3 && slices.ContainsFunc(p.Peers, func(peer Peer) bool { return len(peer.Services) > 0 }); main++ {
		onMain := append(nft.Read(nft.FlowMark{}), &expr.Cmp{Register: 1, Data: number(ChannelMark(main))})
		rules = append(rules, nft.When(onMain, opening(), nft.InSet(setServices, to, protocolOf, nft.DestinationPort()), setClass(0), nft.Goto("to_service")))
	}
	established := nft.When(flowState(expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED), nft.Read(nft.FlowMark{}), nft.SetMark())
	return append(rules,
		nft.When(established, nft.FromMap(setSources, to, nft.Mark), from.Rewrite(), nft.Goto("rewrite")),
		nft.When(established, nft.InSet(setChannels, to, nft.Mark), nft.Goto("carry")),
		nft.When(to.Is(p.Identity.AsSlice()...), nft.Accept()),
		nft.When(flowState(expr.CtStateBitINVALID), nft.Drop()), // its channel cannot be known
		nft.When(setClass(0), nft.Goto("to_channel")))
}

func (p Plan) table() nft.Table {
	from, to, filter := nft.Source(), nft.Destination(), nftables.ChainTypeFilter
	toAgent := nft.When(nft.Read(beforeMark(from), nft.Mark), from.Overwrite(), nft.Accept())
	failClosed := nft.Drop() // should a kernel refuse that, the packet must not go on to another channel
	carry := nft.When(nft.SetMark(), nft.MarkFlow(), nft.Goto("carry"))
	fromWire := isNot(expr.MetaKeyIIF, nft.Number(p.Detour)...)
	const synFlags, syn = 13, 0x02
	return nft.Table{Sets: append(p.sets(), p.exposureSets()...), Chains: append(p.exposureChains(), []nft.Chain{
		{Name: "match", Rules: p.matchRules()},
		// A packet that meets a switch halfway finds no destination for its source.
		{Name: "rewrite", Rules: append(slices.Concat(count(activity.SentSet, activity.HeardSet, to), p.countFlow(activity.SentFlows, to)),
			nft.When(nft.FromMap(setDestinations, to, from), to.Rewrite(), nft.Accept()), nft.Drop())},
		{Name: "carry", Rules: slices.Concat([]nft.Rule{
			// The agent sends a SYN again after a switch. TCP would wait a second.
			nft.When(nft.Protocol(unix.IPPROTO_TCP), nft.Transport(synFlags, 1).Is(syn), atMost(500), wake()),
			nft.When(nft.FromMap(setSources, to, nft.Mark), from.Rewrite(), nft.Goto("rewrite")),
		}, count(activity.SentSet, activity.HeardSet, to), []nft.Rule{toAgent, failClosed})},
		{Name: "to_service", Rules: []nft.Rule{nft.When(nft.FromMap(setOpenTo, to, nft.Mark, protocolOf, nft.DestinationPort()), carry), toAgent, failClosed}},
		{Name: "to_channel", Rules: []nft.Rule{
			nft.When(nft.InSet(setServices, to, protocolOf, nft.DestinationPort()), nft.Goto("to_service")),
			nft.When(nft.FromMap(setOpen, to, nft.Mark), carry), toAgent, failClosed,
		}},
		{Name: "rematch", Rules: []nft.Rule{nft.Jump("match"), nft.When(markIs(expr.CmpOpNeq, Class(0).Mark()), nft.Goto("to_channel"))}},
		// After a pause in UDP, whichever end speaks first passes for the opener. A
		// program's hard rule must hold all the same, and so must the peer's.
		{Name: "rematch_reply", Rules: []nft.Rule{
			nft.When(opening(), nft.Return()), nft.Jump("match"), nft.When(nft.NotInSet(setHard, nft.Mark), nft.Return()),
			nft.When(nft.InSet(setRuled, to, nft.FlowMark{}), nft.Drop()), nft.Goto("to_channel"),
		}},
		{Name: "to_identity", Rules: p.identityRules()},
		{Name: "out", Type: nftables.ChainTypeRoute, Hook: nftables.ChainHookOutput, Priority: rewriteOut, Rules: slices.Concat([]nft.Rule{
			nft.When(to.Head().In(identity.Space()), nft.Goto("to_identity")),
			nft.When(markIs(expr.CmpOpEq, Exempt), nft.Accept()),
			discovery(),
		}, p.rerouteRules(), []nft.Rule{
			nft.When(nft.InSet(setBound, to), nft.NotInSet(setFree, from, to), nft.Drop()),
			nft.When(nft.NotInSet(setWatched, to), nft.Accept()),
			nft.Jump("match"),
			nft.When(nft.InSet(setRestricted, to, nft.Mark), nft.NotInSet(setAllowed, from, to, nft.Mark), nft.Drop()),
		})},
		{Name: "knocked", Rules: []nft.Rule{
			nft.When(nft.Protocol(unix.IPPROTO_TCP), atMost(1000), wake()),
			nft.When(nft.FromMap(setIdentities, from, to), from.Overwrite(), nft.Read(from, protocolOf, nft.DestinationPort()),
				nft.Rule{&expr.Dynset{SrcRegKey: 1, SetName: setAdmitted, Operation: unix.NFT_DYNSET_OP_UPDATE}}),
			nft.Drop(),
		}},
		{Name: "from_locator", Rules: []nft.Rule{
			nft.When(nft.Protocol(unix.IPPROTO_UDP), nft.DestinationPort().Is(nft.Port(session.Port)...), nft.Accept()),
			discovery(),
			nft.When(nft.Protocol(valley.Protocol), nft.Accept()),
			knocking(unix.IPPROTO_TCP, packets.KnockAt),
			knocking(unix.IPPROTO_UDP, packets.UDPKnockAt),
			nft.When(nft.FromMap(setIdentities, from, to), from.Rewrite(), to.Set(p.Identity), nft.Accept()),
			nft.When(nft.ICMP(ipv6.ICMPTypeDestinationUnreachable, ipv6.ICMPTypeParameterProblem), nft.Accept()),
			nft.Drop(),
		}},
		{Name: "in", Type: filter, Hook: nftables.ChainHookPrerouting, Priority: rewriteIn, Rules: []nft.Rule{
			nft.When(nft.Meta(expr.MetaKeyIIF, nft.Number(loopback)...), nft.Accept()),
			nft.When(nft.Meta(expr.MetaKeyIIF, nft.Number(p.TUN)...), nft.Read(markIn(to)), nft.SetMark(),
				nft.Value(p.Identity.AsSlice()), to.Overwrite(), nft.Accept()),
			nft.When(from.Head().In(identity.Space()), nft.Drop()),
			nft.When(to.Head().In(identity.Space()), nft.Drop()),
			nft.When(from.Head().In(valley.Space()), fromWire, nft.Drop()),
			nft.When(to.Head().In(valley.Space()), fromWire, nft.Drop()),
			nft.When(nft.FromMap(setLocators, to), nft.SetMark(), nft.Goto("from_locator")),
		}},
		{Name: "from_channel", Rules: append(count(activity.HeardSet, activity.SentSet, from),
			nft.When(opening(), nft.MarkFlow(), nft.Accept()), nft.When(nft.Protocol(unix.IPPROTO_UDP), nft.MarkFlow()))},
		{Name: "count_flow", Rules: p.countFlow(activity.HeardFlows, from)},
		{Name: "arrived", Type: filter, Hook: nftables.ChainHookInput, Priority: afterConntrack, Rules: p.arrivalRules()},
	}...)}
}

func knocking(protocol byte, at uint32) nft.Rule {
	return nft.When(nft.Transport(at, 4).Is([]byte(packets.Knock[:4])...), nft.Transport(at+4, 4).Is([]byte(packets.Knock[4:])...), nft.Protocol(protocol), nft.Goto("knocked"))
}

// rerouteRules are for a link with several routers. The kernel gives a new connection its router
// before its source, which may be another router's. A change of mark makes it look again.
func (p Plan) rerouteRules() (rules []nft.Rule) {
	for _, a := range p.Addresses {
		if a.Uplink != nil && slices.ContainsFunc(p.Addresses, func(b Address) bool { return b.Uplink.Link == a.Uplink.Link && b.Uplink.Router != a.Uplink.Router }) {
			rules = append(rules, nft.When(markIs(expr.CmpOpEq, 0), nft.Source().In(a.Prefix), nft.Value(number(rerouted)), nft.SetMark()))
		}
	}
	return rules
}

// loopback is the index of lo in every namespace.
const loopback = 1

func (p Plan) arrivalRules() []nft.Rule {
	from, to := nft.Source(), nft.Destination()
	rules := []nft.Rule{nft.When(nft.Meta(expr.MetaKeyIIF, nft.Number(loopback)...), nft.Accept())}
	// Anyone on the way can forge a plain packet. It may enter neither a sealed channel, nor a connection of one.
	if slices.ContainsFunc(p.Peers, func(peer Peer) bool {
		return slices.ContainsFunc(peer.Channels, func(c Channel) bool { return c.Sealed })
	}) {
		plain := isNot(expr.MetaKeyIIF, nft.Number(p.TUN)...)
		rules = append(rules, nft.When(plain, nft.InSet(setSealed, from, nft.Mark), nft.Drop()), nft.When(plain, nft.InSet(setSealed, from, nft.FlowMark{}), nft.Drop()))
	}
	const valid = expr.CtStateBitNEW | expr.CtStateBitESTABLISHED | expr.CtStateBitRELATED | expr.CtStateBitUNTRACKED
	// A packet that we refuse has still been delivered. One with a bad checksum has not.
	rules = append(rules, nft.When(from.Head().In(identity.Space()), flowState(valid), nft.Jump("count_flow")))
	// What comes in UDP has passed any firewall unseen. So it opens only what a knock has reached.
	if p.Walled {
		unseen := nft.When(nft.Meta(expr.MetaKeyIIF, nft.Number(p.TUN)...), isNot(expr.MetaKeyL4PROTO, unix.IPPROTO_ICMPV6))
		rules = append(rules, nft.When(unseen, flowState(expr.CtStateBitNEW), nft.NotInSet(setAdmitted, from, protocolOf, nft.DestinationPort()), nft.Drop()))
	}
	if p.Exposure != nil {
		rules = append(rules, nft.Jump("exposure"))
	}
	// A service's hard rule admits only the channels that were opened under it.
	for _, s := range p.Guarded {
		rules = append(rules, nft.When(nft.Protocol(s.Protocol), nft.DestinationPort().Is(nft.Port(s.Port)...), opening(),
			nft.NotInSet(setServed, from, nft.Mark, protocolOf, nft.DestinationPort()), nft.Drop()))
	}
	rules = append(rules,
		nft.When(from.Head().In(identity.Space()), markIs(expr.CmpOpNeq, 0), nft.Goto("from_channel")), // the agent's own errors have no mark
		nft.When(nft.NotInSet(setBound, from), nft.Accept()),
		discovery(),
		nft.When(nft.ICMP(ipv6.ICMPTypeEchoReply, ipv6.ICMPTypeEchoReply), nft.Transport(probe.MagicOffset, 4).Is([]byte(probe.Magic)...), nft.Accept()),
		nft.When(nft.Protocol(unix.IPPROTO_TCP), nft.DestinationPort().Is(nft.Port(session.Port)...), nft.Accept()),
		// Only the agent can have opened a connection on a pair that is forbidden.
		nft.When(nft.Protocol(unix.IPPROTO_TCP), nft.SourcePort().Is(nft.Port(session.Port)...), flowState(expr.CtStateBitESTABLISHED), nft.Accept()))
	for _, server := range p.Servers {
		if server.Addr().Is6() {
			rules = append(rules, nft.When(from.Is(server.Addr().AsSlice()...), nft.SourcePort().Is(nft.Port(server.Port())...), nft.Accept()))
		}
	}
	return append(rules, nft.When(nft.NotInSet(setFree, to, from), nft.Drop()))
}

// matchRules leave a packet with the mark of the first class that it fits.
func (p Plan) matchRules() []nft.Rule {
	rules := []nft.Rule{nft.When(nft.FromMap(setSockets, protocolOf, nft.SourcePort(), nft.Known(expr.MetaKeySKUID)), nft.SetMark(), nft.Return())}
	for _, m := range p.Matches {
		var ports, users, groups []nft.Rule
		for _, r := range m.Ports {
			for _, r := range r.Each() {
				ports = append(ports, nft.When(nft.Protocol(r.Protocol), nft.DestinationPort().Between(nft.Port(r.First), nft.Port(r.Last))))
			}
		}
		for _, user := range m.Users {
			users = append(users, nft.Meta(expr.MetaKeySKUID, number(uint32(user))...))
		}
		for _, g := range m.Groups {
			groups = append(groups, nft.Rule{
				&expr.Socket{Key: expr.SocketKeyCgroupv2, Level: g.Level, Register: 1}, &expr.Cmp{Register: 1, Data: binary.NativeEndian.AppendUint64(nil, g.Inode)},
			})
		}
		action := setClass(m.Class)
		if m.Named {
			action = nft.When(action, nft.InSet(setNamed, nft.Destination(), nft.Mark))
		}
		rules = append(rules, combinations(ports, users, groups, []nft.Rule{nft.When(action, nft.Return())})...)
	}
	return append(rules, setClass(0))
}

// combinations joins one part of each list that is not empty, in every way.
func combinations(lists ...[]nft.Rule) []nft.Rule {
	rules := []nft.Rule{nil}
	for _, parts := range lists {
		var longer []nft.Rule
		for _, rule := range rules {
			for _, part := range parts {
				longer = append(longer, nft.When(rule, part))
			}
		}
		if len(parts) > 0 {
			rules = longer
		}
	}
	return rules
}
