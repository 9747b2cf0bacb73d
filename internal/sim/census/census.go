// Package census counts what each domain would hold under the paper's design, in
// which it takes every chain. It runs no protocol, so it works where there are
// billions, and it is an independent check of the runs that do.
package census

import (
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/sim/graph"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/tipp"
)

// Many is where counts stop, since chains can grow exponentially. JSON's readers
// take numbers up to it exactly.
const Many = 1 << 53

// Add adds two counts.
func Add(a, b int64) int64 { return min(a+b, Many) }

func times(a int64, b int) int64 {
	if a > Many/int64(b) {
		return Many
	}
	return a * int64(b)
}

// Holding is a domain's state.
type Holding struct {
	Global, All      int64 // prefixes
	Records, Entries int64
	// Shortest is the length of its shortest global prefix, or 0 if it has no chain to the Core.
	Shortest int
	// TooLong of All would pass /96.
	TooLong int64
	Weak
}

// Addressed reports whether it has a global prefix.
func (h *Holding) Addressed() bool { return h.Shortest > 0 && h.Shortest <= addressing.MaxPrefixBits }

// Weak is a domain's single points of failure: the links and the other domains
// that all its global chains cross, from the top down.
type Weak struct {
	Links   []tipp.Link     `json:"links"`
	Domains addressing.Path `json:"domains"`
}

// Narrow leaves only what another chain, or set of chains, crosses too.
func (w *Weak) Narrow(other Weak) {
	w.Links = slices.DeleteFunc(w.Links, func(l tipp.Link) bool { return !slices.Contains(other.Links, l) })
	w.Domains = slices.DeleteFunc(w.Domains, func(d addressing.Domain) bool { return !slices.Contains(other.Domains, d) })
}

// lengths counts prefixes by their length. The last is for all that are too long.
type lengths [addressing.MaxPrefixBits + 2]int64

const peeringBits = 49

// Take returns the holding of each domain of a graph.
func Take(g *graph.Graph) []Holding {
	holdings, byLength, climber := make([]Holding, len(g.Domains)), make([]*lengths, len(g.Domains)), g.Climber()
	for i := range g.Domains {
		d, h := &g.Domains[i], &holdings[i]
		var own lengths
		if h.All, own[peeringBits] = int64(len(d.Peers)), int64(len(d.Peers)); d.Core() {
			h.Global, h.All, h.Shortest, own[d.Prefix.Bits()] = 1, 1, d.Prefix.Bits(), 1
		}
		for _, c := range d.Providers {
			provider := &g.Domains[c.Provider]
			h.inherit(&holdings[c.Provider], provider, d.Name)
			for bits, count := range byLength[c.Provider] {
				longer := min(bits+provider.SlotBits, len(own)-1)
				own[longer] = Add(own[longer], count)
			}
		}
		if h.TooLong = own[len(own)-1]; d.Customers > 0 {
			byLength[i] = new(own)
		}
		for _, above := range climber.Above(i) {
			h.Records += int64(len(g.Domains[above].Peers))
			for _, c := range g.Domains[above].Providers {
				h.Records += min(1, holdings[c.Provider].All) // a link that is on some chain
			}
		}
		// Each prefix has an uphill entry, and downhill ones for the LAN, for each
		// customer and for the rest. Each peering has a bridge entry.
		h.Entries = Add(times(h.All, 3+d.Customers), int64(len(d.Peers)))
	}
	return holdings
}

func (h *Holding) inherit(from *Holding, provider *graph.Domain, name addressing.Domain) {
	if h.All = Add(h.All, from.All); from.Global == 0 {
		return
	}
	through := Weak{
		append(slices.Clone(from.Links), tipp.Link{From: name, To: provider.Name}),
		append(slices.Clone(from.Domains), provider.Name),
	}
	if bits := from.Shortest + provider.SlotBits; h.Global == 0 {
		h.Shortest, h.Weak = bits, through
	} else {
		h.Shortest = min(h.Shortest, bits)
		h.Narrow(through)
	}
	h.Global = Add(h.Global, from.Global)
}

// Of returns the holding that a speaker has, less its forwarding entries.
func Of(s *speaker.Speaker) Holding {
	h := Holding{All: int64(len(s.Chains())), Records: int64(len(s.UpGraph().Records()))}
	for _, c := range s.Chains() {
		if c.Peering() {
			break
		}
		crossed := Weak{tipp.Links(c.Segment), c.Path[:len(c.Path)-1]}
		if h.Global++; h.Global == 1 {
			slices.Reverse(crossed.Links)
			h.Shortest, h.Weak = c.Prefix.Bits(), Weak{crossed.Links, slices.Clone(crossed.Domains)}
		} else {
			h.Shortest = min(h.Shortest, c.Prefix.Bits())
			h.Narrow(crossed)
		}
	}
	return h
}
