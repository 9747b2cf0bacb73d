//go:build linux

package backend

import (
	"maps"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel/nft"
)

// This file is the rules that do as exposure.Filter.Passes does.

const (
	classMap     = "classes"    // class, to chain
	neighbourSet = "neighbours" // interface, to neighbour
	answeredSet  = "answered"   // the /64 of a source

	// Refusals that are answered each second. The kernel sends 1,000 errors of all kinds, and Packet Too Big must have room.
	answersEach, answersInAll = 50, 500
)

// refusal returns what judges a packet that is being forwarded, and the rules that lead there.
// The set of the serial outlasts the last rule, empty, for the packets that are being judged as that goes.
func (p plan) refusal() (sets []nft.Set, chains []nft.Chain, entry []nft.Rule) {
	a := p.admissions
	if sets = a.inOrder(); a.filter == nil {
		return sets, nil, nil
	}
	classes, chains := a.classChains()
	answered := nft.Set{Name: answeredSet, Type: nft.Opaque(2), Timeout: time.Second, Size: 1 << 16}
	chains = append(chains, nft.Chain{Name: "refuse", Rules: a.refuseRules()}, nft.Chain{Name: "admit", Rules: a.admitRules()}, nft.Chain{Name: "judge", Rules: a.judgeRules()})
	return append(sets, classes, p.neighbourMap(), answered), chains, []nft.Rule{nft.Jump("judge")}
}

// classChains returns the chain that looks for the sources of each class, and the map that leads there. With
// verdicts in the large maps, the kernel would check all of those whenever any rule of the table changed.
func (a admissions) classChains() (classes nft.Set, chains []nft.Chain) {
	classes = nft.Set{Name: classMap, Type: nftables.TypeMark, Value: nftables.TypeVerdict, Size: 256}
	add := func(c class, rules ...nft.Rule) {
		classes.Put([]byte(c.String()), nft.Number(c.number()))
		chains = append(chains, nft.Chain{Name: c.String(), Rules: append(rules, nft.Goto("refuse"))})
	}
	each := map[uint8][]nft.Rule{}
	for _, c := range a.classes {
		rule := nft.When(nft.Read(append(block(), port())...), nft.Source().Words(portWords, c.bits), lookUp(a.sets[c.String()].Name), nft.Return())
		add(c, rule)
		each[c.protocol] = append(each[c.protocol], rule)
	}
	for _, protocol := range judged() {
		classes.Put(nil, nft.Number(class{protocol, rootBits}.number()))
		add(class{protocol, mixedLengths}, each[protocol]...)
	}
	return classes, chains
}

// byRoot gives a verdict if the hash tables have the packet's service, and sources like its own.
func (a admissions) byRoot(protocol uint8) nft.Rule {
	return nft.Choose(a.sets[rootSet(protocol)].Name, classMap, append(block(), port(), nft.Source().Head())...)
}

func (p plan) neighbourMap() nft.Set {
	set := nft.Set{Name: neighbourSet, Type: nftables.TypeIFIndex, Value: nftables.TypeMark}
	for name := range p.ports.Neighbours {
		if number := p.admissions.domains[name]; number != 0 {
			for _, index := range p.indexes(name) {
				set.Put(nft.Number(int(number)), index)
			}
		}
	}
	for _, name := range append(slices.Collect(maps.Values(p.ports.Hosts)), p.ports.LAN) {
		if link, ok := p.links[name]; ok {
			set.Put(nft.Number(ownHosts), nft.Number(link.Index))
		}
	}
	for _, index := range p.inner() { // the router by which it entered has judged it
		set.Put(nft.Number(ownHosts), index)
	}
	return set
}

// block is the destination's, in pieces for which the kernel has a fast path.
func block() []nft.Operand {
	at := func(offset, length uint32) nft.Field { return nft.Destination().Part(offset, length) }
	return []nft.Operand{at(0, 4), at(4, 4), at(8, 4), at(12, 2)}
}

func port() nft.Field { return nft.Transport(2, 2) }

func service() []nft.Operand { return append(block(), nft.Known(expr.MetaKeyL4PROTO), port()) }

// judgeRules rely on the kernel to find the transport header. A rule that reads past the packet's end does not match.
func (a admissions) judgeRules() []nft.Rule {
	tcp, udp := nft.Protocol(unix.IPPROTO_TCP), nft.Protocol(unix.IPPROTO_UDP)
	return []nft.Rule{
		nft.When(nft.NextHeader().Is(unix.IPPROTO_UDP), a.byRoot(unix.IPPROTO_UDP)), // a shortcut
		nft.When(tcp, nft.Opening(expr.CmpOpNeq), nft.Return()),
		nft.When(nft.NotInSet(guardedSet, block()...), nft.Return()),
		nft.When(udp, nft.Goto("admit")),
		nft.When(tcp, nft.Opening(expr.CmpOpEq), nft.Goto("admit")),
		nft.When(tcp, nft.Goto("refuse")),
		// Any other protocol passes if the extension headers end within the packet, or there are none.
		nft.When(nft.Transport(0, 1).Compare(expr.CmpOpGte, 0), nft.Return()),
		nft.When(nft.Protocol(unix.IPPROTO_NONE), nft.Return()),
		nft.When(nft.NoExtensionHeader(), nft.Return()),
		nft.Goto("refuse"),
	}
}

func (a admissions) admitRules() []nft.Rule {
	admitted := nft.InSet(sourceSet, nft.Found{}, nft.Source())
	inRegion := nft.InSet(regionSet, nft.Found{}, nft.Mapped{Map: neighbourSet, Key: nft.Known(expr.MetaKeyIIF)})
	return []nft.Rule{
		nft.When(nft.InSet(openSet, service()...), nft.Return()),
		nft.When(nft.Protocol(unix.IPPROTO_TCP), a.byRoot(unix.IPPROTO_TCP)),
		nft.When(nft.Protocol(unix.IPPROTO_UDP), a.byRoot(unix.IPPROTO_UDP)),
		nft.When(nft.FromMap(limitedSet, service()...), admitted, nft.Return()),
		nft.When(nft.FromMap(confinedSet, service()...), admitted, inRegion, nft.Return()),
		nft.Goto("refuse"),
	}
}

func (a admissions) refuseRules() []nft.Rule {
	const prohibited = 1 // a code of Destination Unreachable
	limit := func(rate uint64) *expr.Limit {
		return &expr.Limit{Type: expr.LimitTypePkts, Rate: rate, Unit: expr.LimitTimeSecond, Burst: uint32(rate / 5)}
	}
	return []nft.Rule{
		nft.When(nft.LaterFragment(), nft.Return()),
		// A packet that meets a change halfway may have been judged by rules and sets that do not match. It is left to the host.
		nft.When(nft.Value(ordered(a.serial)), nft.Rule{&expr.Lookup{SourceRegister: 1, SetName: currentSet, Invert: true}}, nft.Return()),
		refused.count(),
		nft.When(nft.Source().Words(0, 64), nft.Rule{
			&expr.Dynset{SrcRegKey: 1, SetName: answeredSet, Operation: unix.NFT_DYNSET_OP_UPDATE, Exprs: []expr.Any{limit(answersEach)}},
			limit(answersInAll), &expr.Reject{Type: unix.NFT_REJECT_ICMP_UNREACH, Code: prohibited},
		}),
		nft.Drop(),
	}
}
