package study

import (
	"fmt"
	"runtime/debug"

	"github.com/nira/nira/internal/sim/graph"
)

// What stays on the heap, in bytes: estimates, checked against the peaks of runs on CAIDA's files.
const (
	perDomain, perPeering, perTransitLink = 1500, 2200, 2000
	perOffered, perHeld                   = 400, 700
	// slack is the collector's room, and base is the program's.
	slack, base = 1.4, 100e6
	// A domain's work grows with the square of its chains.
	maxChainsInAll, maxChainsOfOne = 2e6, 5000
)

// need is what a run would take.
type need struct {
	memory        Size
	chains, worst float64 // that are inherited: in all, and by one domain
}

func estimate(g *graph.Graph) (n need) {
	type passable struct{ global, peering float64 }
	offers, bytes := make([]passable, len(g.Domains)), 0.0
	for i, d := range g.Domains {
		var offered passable
		for _, c := range d.Providers {
			offered.global += offers[c.Provider].global
			offered.peering += offers[c.Provider].peering
		}
		global, peering := min(offered.global, float64(d.Budget.Global)), min(offered.peering, float64(d.Budget.Peering))
		offers[i] = passable{global + float64(one(d.Core())), peering + float64(d.Offered())}
		n.chains, n.worst = n.chains+global+peering, max(n.worst, global+peering)
		bytes += float64(perDomain+perPeering*len(d.Peers)/2+perTransitLink*len(d.Providers)) + perOffered*(offered.global+offered.peering) + perHeld*(global+peering)
	}
	if n.memory = Size(base + slack*bytes); n.worst <= 2*maxBudget { // a budget keeps the work in step with the links
		n.chains = 0
	}
	return n
}

func (n need) check(limit Size) error {
	source := "--memory allows"
	if free := freeMemory(); limit == 0 || free < limit {
		limit, source = free, "this machine has free"
	}
	if n.chains > maxChainsInAll || n.worst > maxChainsOfOne {
		return fmt.Errorf("there are too many chains to run; the limits are %.0f in all, and %d for one domain", maxChainsInAll, maxChainsOfOne)
	} else if n.memory > limit {
		return fmt.Errorf("the run needs about %s of memory, and %s %s", n.memory, source, limit)
	}
	return nil
}

// prepareHeap tunes the process for a heap that grows to the estimate, and of which
// most stays in use, so that frequent collections would find little.
func (n need) prepareHeap() {
	debug.SetGCPercent(400)
	askForHugePages(n.memory - base)
	debug.SetMemoryLimit(int64(n.memory))
}
