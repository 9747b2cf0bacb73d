package forwarder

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

// filter does not depend on the state of links, so a failure never waits for
// an nftables transaction.
func (p plan) filter() nft.Table {
	checked := nft.Set{Name: "checked", Type: nftables.TypeIFIndex}
	if lan, ok := p.links[p.ports.LAN]; ok {
		checked.Put(nil, nft.Number(lan.Index))
	}
	var core []nft.Rule
	for _, name := range slices.Sorted(maps.Keys(p.ports.Neighbours)) {
		port := p.ports.Neighbours[name]
		if link, ok := p.links[port.Interface]; ok && port.Sources != nil {
			core = append(core, p.fromCore(link.Index, port.Sources)...)
		} else if ok {
			checked.Put(nil, nft.Number(link.Index))
		}
	}
	linkLocal, multicast := netip.MustParsePrefix("fe80::/10"), netip.MustParsePrefix("ff02::/16")
	ours := nft.InSet(checked.Name, nft.Known(expr.MetaKeyIIF))
	noWayBack := nft.Rule{
		&expr.Fib{Register: 1, FlagSADDR: true, FlagIIF: true, ResultOIF: true},
		&expr.Cmp{Register: 1, Data: nft.Number(0)},
	}
	ingress := slices.Concat([]nft.Rule{
		// The kernel forwards none of these three.
		nft.When(nft.Source().In(linkLocal), nft.Accept()),
		nft.When(nft.Destination().In(linkLocal), nft.Accept()),
		nft.When(nft.Destination().In(multicast), nft.Accept()),
		nft.When(ours, noWayBack, nft.Drop()),
	}, core)
	return nft.Table{Sets: []nft.Set{checked}, Chains: []nft.Chain{
		{Name: "ingress", Type: nftables.ChainTypeFilter, Hook: nftables.ChainHookPrerouting, Priority: *nftables.ChainPriorityRaw, Rules: ingress},
		{Name: "errors", Type: nftables.ChainTypeRoute, Hook: nftables.ChainHookOutput, Priority: *nftables.ChainPriorityMangle, Rules: p.errorSources()},
	}}
}

func (p plan) fromCore(index int, sources []netip.Prefix) []nft.Rule {
	from := nft.Meta(expr.MetaKeyIIF, nft.Number(index)...)
	var rules []nft.Rule
	for _, own := range p.held() {
		rules = append(rules, nft.When(from, nft.Source().In(own), nft.Drop()))
	}
	destinations := p.held()
	if p.ports.Transit {
		destinations = []netip.Prefix{addressing.Global()}
	}
	for _, source := range sources {
		for _, destination := range destinations {
			rules = append(rules, nft.When(from, nft.Source().In(source), nft.Destination().In(destination), nft.Accept()))
		}
	}
	return append(rules, nft.When(from, nft.Drop()))
}

// errorSources does as ErrorSource for the errors that the kernel sends itself,
// such as Packet Too Big and Time Exceeded. The kernel would choose by longest
// match, and so perhaps another provider.
func (p plan) errorSources() []nft.Rule {
	const firstInformational = 128
	isError := nft.When(nft.Protocol(unix.IPPROTO_ICMPV6), nft.Transport(0, 1).Compare(expr.CmpOpLt, firstInformational))
	quotedDestination := nft.Transport(8+24, 16)
	var rules []nft.Rule
	for _, address := range []nft.Field{nft.Destination(), quotedDestination} {
		for _, own := range p.held() {
			rules = append(rules, nft.When(isError, address.In(own), nft.Source().Set(addressing.BorderAddress(own)), nft.Accept()))
		}
	}
	return rules
}
