package study

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/sim"
	"github.com/nira/nira/internal/sim/census"
	"github.com/nira/nira/internal/sim/graph"
	"github.com/nira/nira/tipp"
)

// Extract returns a topology file of some domains' up-graphs, with a host in each.
// A peering is in it if both its sides are, since no other carries their packets.
func (s *Study) Extract(ctx context.Context, domains []int) (string, error) {
	n, onlyCounted, err := s.around(ctx, domains...)
	if err != nil {
		return "", err
	} else if n == nil {
		return "", fmt.Errorf("nothing can be extracted, since %s; use --budget N", onlyCounted)
	}
	var chains []tipp.Chain
	var names addressing.Path
	for _, domain := range domains {
		name := s.graph.Domains[domain].Name
		i, _ := n.Graph.Find(name)
		if problem := s.problem(domain, census.Of(n.Speaker(i))); problem != "" {
			return "", fmt.Errorf("%s cannot be in a lab, since %s; choose another domain, or a larger Core", name, problem)
		}
		chains, names = append(chains, n.Speaker(i).Chains()...), append(names, name)
	}
	return topologyText(s.graph.Part(domains, labLinks(n, chains)), names), nil
}

// labLinks returns the links of the global chains, and of the peering chains that
// join two of the domains. A domain that only a peering chain crosses needs a way
// to the Core too.
func labLinks(n *sim.Network, chains []tipp.Chain) (links []tipp.Link) {
	tops, rooted := map[addressing.Domain]bool{}, map[addressing.Domain]bool{}
	take := func(c tipp.Chain) {
		links = append(links, tipp.Links(c.Segment)...)
		for _, d := range c.Path {
			rooted[d] = rooted[d] || !c.Peering()
		}
	}
	halves := map[tipp.Link]bool{}
	for _, c := range chains {
		if halves[tipp.Link{From: c.Path[0], To: c.Peer}] = true; !c.Peering() {
			take(c)
			for _, d := range c.Path {
				tops[d] = true
			}
		}
	}
	for _, c := range chains {
		if !c.Peering() || !tops[c.Peer] && !halves[tipp.Link{From: c.Peer, To: c.Path[0]}] {
			continue
		}
		var ways []tipp.Chain
		for _, d := range append(slices.Clone(c.Path), c.Peer) {
			if i, _ := n.Graph.Find(d); !rooted[d] {
				ways = append(ways, n.Speaker(i).Chains()[0]) // global, if it has any
			}
		}
		if !slices.ContainsFunc(ways, tipp.Chain.Peering) {
			for _, way := range append(ways, c) {
				take(way)
			}
		}
	}
	return links
}

func topologyText(g *graph.Graph, homes addressing.Path) string {
	var text strings.Builder
	fmt.Fprintf(&text, "# The up-graphs of %s.\ndomains:\n", homes.Join(", "))
	name := func(i int) string { return strconv.Quote(string(g.Domains[i].Name)) }
	for i, d := range g.Domains {
		var providers, peers []string
		for _, c := range d.Providers {
			providers = append(providers, name(c.Provider))
		}
		for _, peer := range d.Peers {
			if peer < i {
				peers = append(peers, name(peer))
			}
		}
		keys := "providers: [" + strings.Join(providers, ", ") + "]"
		if d.Core() {
			keys = "core: true"
		} else if len(peers) > 0 {
			keys += ", peers: [" + strings.Join(peers, ", ") + "]"
		}
		if !d.Core() && d.Budget != (config.Budget{}).OrDefault() {
			keys += fmt.Sprintf(", budget: {global: %d, peering: %d}", min(d.Budget.Global, maxBudget), min(d.Budget.Peering, maxBudget))
		}
		fmt.Fprintf(&text, "  %s: {%s}\n", name(i), keys)
	}
	text.WriteString("hosts:\n")
	for _, home := range homes {
		fmt.Fprintf(&text, "  host-%s: {domain: %q}\n", home, home)
	}
	return text.String()
}
