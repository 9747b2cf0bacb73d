package config

import (
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/textfile"
)

// Core configures a domain of the Core.
type Core struct {
	Prefix netip.Prefix `yaml:"prefix"`
	AS     int64        `yaml:"as,omitempty" range:"1 4294967294"`
	// KernelTable is set where another daemon speaks BGP, and puts its routes there.
	KernelTable int64 `yaml:"kernel_table,omitempty" range:"1 4294967295"`
	// Transit passes each Core neighbour's routes on to the others.
	Transit bool `yaml:"transit,omitempty"`
	// Leaving withdraws Prefix from the customers, with a grace period.
	Leaving    bool            `yaml:"leaving,omitempty"`
	Neighbours []CoreNeighbour `yaml:"neighbours,omitempty"`
}

// CoreNeighbour is a BGP peer.
type CoreNeighbour struct {
	Adjacency `yaml:",inline"`
	AS        int64 `yaml:"as,omitempty" range:"1 4294967294"`
	// Sources is what it may send from, and Accept what it may announce parts of. Empty means any global address.
	Sources     []netip.Prefix `yaml:"sources,omitempty"`
	Accept      []netip.Prefix `yaml:"accept,omitempty"`
	MaxPrefixes *int           `yaml:"max_prefixes,omitempty" range:"1 500000"`
	// BFD is the time between its packets, of which three may be lost.
	BFD time.Duration `yaml:"bfd,omitempty" range:"10ms 10s"`
}

// PrefixLimit is how many it may announce. Each Core domain has one.
func (n CoreNeighbour) PrefixLimit() int { return or(n.MaxPrefixes, 10000) }

// OrGlobal returns one of a neighbour's filters in full.
func OrGlobal(filter []netip.Prefix) []netip.Prefix {
	if len(filter) == 0 {
		return []netip.Prefix{addressing.Global()}
	}
	return filter
}

func (b *Border) checkCore(used uses) {
	doc, core := used.doc, b.Core
	checkGlobal(doc, &core.Prefix)
	if core.Prefix.Bits()+b.SlotBits > addressing.MaxPrefixBits {
		doc.Failf(&core.Prefix, "%s and %d slot bits pass the limit of /%d; use a shorter prefix", core.Prefix, b.SlotBits, addressing.MaxPrefixBits)
	} else if (core.AS == 0) == (core.KernelTable == 0) {
		doc.Failf(&b.Core, `core needs either "as", to speak BGP, or "kernel_table", where another daemon does; give one of the two`)
	}
	atMost(doc, &core.Neighbours, "Core neighbours", maxNeighbours)
	used.once(core.AS, &core.AS, "AS")
	contracts := b.byName()
	for i := range core.Neighbours {
		n := &core.Neighbours[i]
		// A domain that joins or leaves the Core is both kinds of neighbour for a while.
		if both := contracts[n.Name.Fold()]; both == nil {
			n.check(used)
		} else if delete(contracts, n.Name.Fold()); !slices.Equal(both.Links(), n.Links()) {
			doc.Failf(n, "%s is also the neighbour on line %d; give both the same links", n.Name, doc.Line(both))
		}
		switch {
		case core.AS == 0 && (n.AS != 0 || n.BFD != 0 || n.MaxPrefixes != nil):
			doc.Failf(n, "with kernel_table, the other daemon has the session with %s; move as, bfd and max_prefixes to its configuration", n.Name)
		case core.AS != 0 && n.AS == 0:
			doc.Failf(n, `the Core neighbour %s lacks the key "as"; add it`, n.Name)
		case core.AS != 0:
			used.once(n.AS, &n.AS, "AS")
		}
		atMost(doc, &n.Sources, "sources", maxSources)
		atMost(doc, &n.Accept, "accepted prefixes", maxAccepted)
		for _, filter := range [][]netip.Prefix{n.Sources, n.Accept} {
			for j := range filter {
				checkGlobal(doc, &filter[j])
			}
		}
	}
}

func checkGlobal(doc *textfile.Document, p *netip.Prefix) {
	if !addressing.Covers(addressing.Global(), *p) {
		doc.Failf(p, "%s is not a global IPv6 prefix; use one inside %s", *p, addressing.Global())
	} else if *p != p.Masked() {
		doc.Failf(p, "%s has bits set past its length; did you mean %s?", *p, p.Masked())
	}
}
