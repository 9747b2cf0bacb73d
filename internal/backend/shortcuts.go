//go:build linux

package backend

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/kernel/nft"
)

// This file is the ingress check of the commonest packets. Asking the kernel's routes
// for the way back costs more than forwarding does.

// group is the prefixes of one length within one of ours.
type group struct {
	within netip.Prefix
	bits   int
}

// groups are few, so rules can try them in turn: all peerings count as one prefix of ours.
type groups struct {
	ours  []netip.Prefix
	found []group
}

func (p plan) newGroups() *groups {
	global := slices.DeleteFunc(p.Held(), func(own netip.Prefix) bool { return !addressing.Covers(addressing.Global(), own) })
	return &groups{ours: append(global, netip.MustParsePrefix("fd00::/8"))}
}

func (g *groups) add(prefix netip.Prefix) {
	at := slices.IndexFunc(g.ours, func(own netip.Prefix) bool { return addressing.Covers(own, prefix) })
	if at >= 0 && !slices.Contains(g.found, group{g.ours[at], prefix.Bits()}) {
		g.found = append(g.found, group{g.ours[at], prefix.Bits()})
	}
}

// keyType is that of a set whose keys are some others and then a prefix's words.
func keyType(bits int, first ...nftables.SetDatatype) nftables.SetDatatype {
	parts := slices.Concat(first, slices.Repeat([]nftables.SetDatatype{nftables.TypeMark}, (bits+31)/32))
	if len(parts) == 1 {
		return parts[0]
	}
	return nftables.MustConcatSetType(parts...)
}

func lookUp(set string) nft.Rule { return nft.Rule{&expr.Lookup{SourceRegister: 1, SetName: set}} }

// shortcuts pass what comes from a customer or the LAN, and what comes from a provider to a
// global prefix of ours. They leave all else to the full check.
func (p plan) shortcuts(pass, check nft.Rule) (sets []nft.Set, rules []nft.Rule) {
	byLength, groups := map[int]*nft.Set{}, p.newGroups()
	for prefix, next := range p.Downhill.All() {
		if next.Action == forwarder.Blackhole {
			continue
		} else if groups.add(prefix); byLength[prefix.Bits()] == nil {
			byLength[prefix.Bits()] = &nft.Set{Name: fmt.Sprint("origins_", prefix.Bits()), Type: keyType(prefix.Bits(), nftables.TypeIFIndex)}
		}
		for _, index := range p.entrances(&p.Downhill, prefix, next) {
			byLength[prefix.Bits()].Put(nil, index, nft.WordsOf(prefix))
		}
	}
	for _, bits := range slices.Sorted(maps.Keys(byLength)) {
		sets = append(sets, *byLength[bits])
	}
	for _, g := range slices.Backward(groups.found) { // the LAN, which is slot 0, goes last
		rules = append(rules, nft.When(nft.Source().QuicklyIn(g.within), nft.Read(nft.Known(expr.MetaKeyIIF)), nft.Source().Words(1, g.bits), lookUp(byLength[g.bits].Name), pass))
	}
	for _, own := range groups.ours {
		rules = append(rules, nft.When(nft.Source().QuicklyIn(own), check))
	}
	for prefix, next := range p.Uphill.All() {
		if addressing.Covers(addressing.Global(), prefix) {
			for _, index := range p.entrances(&p.Uphill, prefix, next) {
				rules = append(rules, nft.When(nft.Destination().QuicklyIn(prefix), nft.Meta(expr.MetaKeyIIF, index...), pass))
			}
		}
	}
	return sets, append(rules, check)
}

// entrances returns the interfaces that an entry leads to, if it decides for all of its prefix.
func (p plan) entrances(t *forwarder.Table, prefix netip.Prefix, next forwarder.NextHop) [][]byte {
	for inner := range t.Within(prefix) {
		if inner != prefix {
			return nil
		}
	}
	if lan, ok := p.links[p.ports.LAN]; ok && next.Action == forwarder.Self {
		return [][]byte{nft.Number(lan.Index)}
	} else if next.Action == forwarder.Forward && !next.Down && p.ports.Neighbours[next.Neighbour.Fold()].checked() {
		return p.indexes(next.Neighbour)
	}
	return nil
}
