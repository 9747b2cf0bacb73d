// Package routeserver chooses routes on behalf of a site's hosts (the paper's section II-F).
// They have one stable prefix and ask the border for names. It runs the agent's chooser for
// each name, and has the kernel translate each new connection to the chosen pair.
//
// A connection keeps its pair, since the far end knows it by that.
package routeserver

import (
	"hash/fnv"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/backend"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/tipp"
)

// Site is what the border knows.
type Site struct {
	config.RouteServer
	SlotBits int
	Chains   []tipp.Chain
	UpGraph  tipp.UpGraph
	Ports    backend.Ports
}

// A mark is a packet's firewall mark: these bits, a class, and an exit's number.
type mark uint32

const (
	marks, marksMask mark = 0x6e720000, 0xffff0000
	classMask        mark = 0xff00
)

// class numbers the profiles that match by port, from 1. Class 0 is all other traffic.
type class uint8

func (c class) mark() mark { return marks | mark(c)<<8 }

// exit is one of the site's chains.
type exit struct {
	choice.End
	// mark has class 0. It is also the conntrack mark of the exit's connections.
	mark mark
	lan  netip.Prefix
	port backend.Port
	// open means that the first link works, and down that any is known not to.
	open, down bool
}

// exits numbers each by its prefix, so that connections keep theirs across a restart.
func (s Site) exits(old []exit) (exits []exit) {
	taken := map[mark]bool{marks: true}
	for _, e := range old {
		taken[e.mark] = true
	}
	for _, c := range s.Chains[:min(len(s.Chains), tipp.MaxHostChains)] {
		links := tipp.Links(c.Segment)
		if len(links) == 0 {
			continue // the Core's own prefix, on its way out
		}
		e := exit{
			End: choice.End{Addr: addressing.BorderAddress(c.Prefix), Segment: c.Segment, Priority: choice.Priority(c, s.Prefer), Hops: c.Hops},
			lan: addressing.LAN(c.Prefix, s.SlotBits), port: s.Ports.Neighbours[links[0].To.Fold()],
			open: s.UpGraph.State(links[0]) == tipp.Up, down: s.UpGraph.SegmentState(c.Segment) == tipp.Down,
		}
		if i := slices.IndexFunc(old, func(o exit) bool { return o.Prefix == c.Prefix }); i >= 0 {
			e.mark = old[i].mark
		} else {
			hash := fnv.New32a()
			_, _ = hash.Write(c.Prefix.Addr().AsSlice()) // cannot fail
			for n := uint8(hash.Sum32()); e.mark == 0 || taken[e.mark]; n++ {
				e.mark = marks | mark(n)
			}
			taken[e.mark] = true
		}
		exits = append(exits, e)
	}
	return exits
}

// policies returns a name's for each class that it has. The empty name stands for all
// that are not looked up. The first profile that fits wins, and the standing one holds beside it.
func (s Site) policies(name config.Name) map[class]choice.Policy {
	var standing choice.Policy
	policies := map[class]choice.Policy{}
	for i, p := range s.Profiles {
		if len(p.Match.Names) > 0 && !p.Match.Covers(name) {
			continue
		} else if !p.Match.ByFlow() {
			standing = choice.Policy{p.Rule}
			break
		}
		policies[class(i+1)] = choice.Policy{p.Rule}
	}
	policies[0] = nil
	for c, policy := range policies {
		policies[c] = append(policy, standing...)
	}
	return policies
}
