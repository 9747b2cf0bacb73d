//go:build linux

package backend

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/kernel/nft"
)

func (p plan) filter() nft.Table {
	checked := nft.Set{Name: "checked", Type: nftables.TypeIFIndex}
	parallel := nft.Set{Name: "parallel", Type: nftables.MustConcatSetType(nftables.TypeIFIndex, nftables.TypeIFIndex)}
	for _, name := range append(slices.Sorted(maps.Values(p.ports.Hosts)), p.ports.LAN) {
		if link, ok := p.links[name]; ok {
			checked.Put(nil, nft.Number(link.Index))
		}
	}
	var core []nft.Rule
	for _, name := range slices.Sorted(maps.Keys(p.ports.Neighbours)) {
		port, indexes := p.ports.Neighbours[name], p.indexes(name)
		for _, index := range indexes {
			if port.checked() {
				checked.Put(nil, index)
			}
			for i := 0; port.checked() && len(indexes) > 1 && i < len(indexes); i++ {
				parallel.Put(nil, index, indexes[i])
			}
			if port.Sources != nil {
				core = append(core, p.fromCore(index, port.Sources)...)
			}
		}
	}
	meters, counting := p.meters()
	forward, pass := []nft.Rule{nft.When(nft.Meta(expr.MetaKeyOIF, nft.Number(p.tun)...), nft.Accept())}, nft.Accept()
	if p.ports.swaps() {
		forward, pass = append(forward, p.swapRules()...), nft.Goto("passed")
	}
	incoming, filter := nft.Known(expr.MetaKeyIIF), nftables.ChainTypeFilter
	linkLocal, multicast := netip.MustParsePrefix("fe80::/10"), netip.MustParsePrefix("ff02::/16")
	wayBack := nft.Rule{
		&expr.Fib{Register: 1, FlagSADDR: true, FlagIIF: true, ResultOIF: true},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: nft.Number(0)},
	}
	anyWayBack := append(nft.Read(incoming),
		&expr.Fib{Register: unix.NFT_REG32_01, FlagSADDR: true, ResultOIF: true}, &expr.Lookup{SourceRegister: 1, SetName: parallel.Name})
	origins, shortcuts := p.shortcuts(pass, nft.Goto("check"))
	inner, trusted := p.fromInterior(pass)
	check := slices.Concat(trusted, []nft.Rule{
		nft.When(nft.InSet(checked.Name, incoming), wayBack, pass),
		// The kernel forwards none of these three.
		nft.When(nft.Source().In(linkLocal), nft.Accept()),
		nft.When(nft.Destination().In(linkLocal), nft.Accept()),
		nft.When(nft.Destination().In(multicast), nft.Accept()),
	}, core, []nft.Rule{nft.When(nft.InSet(checked.Name, incoming), anyWayBack, pass), nft.When(nft.InSet(checked.Name, incoming), spoofed.drop())})
	exposed, judging, judge := p.refusal()
	return nft.Table{Sets: slices.Concat([]nft.Set{checked, parallel, dropped()}, p.valleySets(), meters, origins, exposed, inner), Chains: append(judging, []nft.Chain{
		{Name: "transit", Rules: valleyRules()},
		{Name: "passed", Rules: []nft.Rule{nft.When(nft.InSet(valleySet, nft.Destination()), nft.Goto("transit"))}},
		{Name: "check", Rules: check},
		{Name: "ingress", Type: filter, Hook: nftables.ChainHookPrerouting, Priority: *nftables.ChainPriorityRaw, Rules: shortcuts},
		// After the operator's own rules, so that what those drop is not counted.
		{Name: "meters", Type: filter, Hook: nftables.ChainHookForward, Priority: *nftables.ChainPrioritySELinuxLast, Rules: slices.Concat(judge, forward, counting)},
		{Name: "errors", Type: nftables.ChainTypeRoute, Hook: nftables.ChainHookOutput, Priority: *nftables.ChainPriorityMangle, Rules: append(p.errorSources(), p.ownSources()...)},
	}...)}
}

// indexes returns those of a neighbour's interfaces that exist, in an order that no failure changes.
func (p plan) indexes(name addressing.Domain) (indexes [][]byte) {
	for _, device := range slices.Sorted(slices.Values(p.ports.Neighbours[name.Fold()].interfaces())) {
		if link, ok := p.links[device]; ok {
			indexes = append(indexes, nft.Number(link.Index))
		}
	}
	return indexes
}

func (p plan) fromCore(index []byte, sources []netip.Prefix) []nft.Rule {
	from := nft.Meta(expr.MetaKeyIIF, index...)
	var rules []nft.Rule
	for _, own := range p.Held() {
		rules = append(rules, nft.When(from, nft.Source().In(own), spoofed.drop()))
	}
	destinations := p.Held()
	if p.ports.Transit {
		destinations = []netip.Prefix{addressing.Global()}
	}
	for _, source := range sources {
		for _, destination := range destinations {
			rules = append(rules, nft.When(from, nft.Source().In(source), nft.Destination().In(destination), nft.Goto("passed")))
		}
	}
	return append(rules, nft.When(from, spoofed.drop()))
}

// errorSources does as ErrorSource for the errors that the kernel sends itself,
// such as Packet Too Big and Time Exceeded. The kernel would choose by longest
// match, and so perhaps another provider.
func (p plan) errorSources() []nft.Rule {
	quotedDestination := nft.Transport(8+24, 16)
	var rules []nft.Rule
	for _, address := range []nft.Field{nft.Destination(), quotedDestination} {
		for _, own := range p.Held() {
			rules = append(rules, nft.When(isError(), address.In(own), nft.Source().Set(addressing.BorderAddress(own)), nft.Accept()))
		}
	}
	return rules
}

// ownSources is for the machine's own programs. The kernel routes a new connection before it has a source,
// so the system's default route may take it to another provider. A change of mark makes it look again.
func (p plan) ownSources() (rules []nft.Rule) {
	const rerouted = 0x6e697262
	for _, own := range p.Held() {
		rules = append(rules, nft.When(nft.Source().Is(addressing.BorderAddress(own).AsSlice()...),
			nft.Meta(expr.MetaKeyMARK, nft.Number(0)...), nft.Value(nft.Number(rerouted)), nft.SetMark()))
	}
	return rules
}

func isError() nft.Rule {
	const firstInformational = 128
	return nft.When(nft.Protocol(unix.IPPROTO_ICMPV6), nft.Transport(0, 1).Compare(expr.CmpOpLt, firstInformational))
}
