package study

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/sim"
	"github.com/nira/nira/internal/sim/census"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/tipp"
)

// Segment is a prefix that a domain holds.
type Segment struct {
	Prefix  netip.Prefix      `json:"prefix"`
	Path    addressing.Path   `json:"path"`
	Peering bool              `json:"peering"`
	Peer    addressing.Domain `json:"peer,omitempty"`
}

// Holder is a line of a dump.
type Holder struct {
	Domain   addressing.Domain `json:"domain"`
	Segments []Segment         `json:"segments"`
}

func holder(s *speaker.Speaker) Holder {
	h := Holder{s.Config().Domain, []Segment{}}
	for _, c := range s.Chains() {
		h.Segments = append(h.Segments, Segment{c.Prefix, c.Path, c.Peering(), c.Peer})
	}
	return h
}

// Dump writes a line of JSON for each domain.
func (s *Study) Dump(w io.Writer) error {
	s.Progress("Writing the segments", 0)
	buffer := bufio.NewWriter(w)
	lines := json.NewEncoder(buffer)
	for i := range s.graph.Domains {
		if err := lines.Encode(holder(s.network.Speaker(i))); err != nil {
			return err
		}
	}
	return buffer.Flush()
}

// Explanation is what NIRA gives one network.
type Explanation struct {
	Holder
	Core bool `json:"core"`
	// Problem says why it has no global prefix, if it has none.
	Problem     string   `json:"problem,omitempty"`
	OnlyCounted string   `json:"only_counted,omitempty"`
	UpGraph     []UpLink `json:"up_graph"`
	// Weak points would cut it off from the Core. Unavoidable ones would even if it
	// held every chain, of which there are GlobalChains and AllChains.
	Weak         census.Weak `json:"single_points_of_failure"`
	Unavoidable  census.Weak `json:"unavoidable"`
	GlobalChains int64       `json:"global_chains"`
	AllChains    int64       `json:"all_chains"`
}

// UpLink is a link of an up-graph, and how many of the segments cross it.
type UpLink struct {
	tipp.Link
	Peering  bool `json:"peering"`
	Segments int  `json:"segments"`
}

// Find returns the places of some domains. A number may start with "AS".
func (s *Study) Find(names ...string) (places []int, err error) {
	for _, name := range names {
		name = strings.TrimSpace(name)
		i, ok := s.graph.Find(addressing.Domain(name))
		if !ok {
			if i, ok = s.graph.Find(addressing.Domain(strings.TrimPrefix(strings.ToUpper(name), "AS"))); !ok {
				return nil, fmt.Errorf("the file has no domain %.70q; give its name or its AS number as the file does", name)
			}
		}
		if !slices.Contains(places, i) {
			places = append(places, i)
		}
	}
	return places, nil
}

// around returns a quiet network that has some domains. Unless the whole has run,
// it runs only what is above them, which gives them the same.
func (s *Study) around(ctx context.Context, domains ...int) (*sim.Network, string, error) {
	if s.network != nil {
		return s.network, "", nil
	}
	return s.grow(ctx, s.graph.Above(domains...))
}

func (s *Study) problem(i int, held census.Holding) string {
	if s.counted[i].Global == 0 {
		return "no chain of providers leads from it to the Core"
	} else if !held.Addressed() {
		return fmt.Sprintf("its global prefix would pass /%d", addressing.MaxPrefixBits)
	}
	return ""
}

// Explain describes one domain.
func (s *Study) Explain(ctx context.Context, domain int) (Explanation, error) {
	d, held := &s.graph.Domains[domain], s.counted[domain]
	e := Explanation{Holder: Holder{d.Name, []Segment{}}, Core: d.Core(), UpGraph: []UpLink{}, Unavoidable: listed(held.Weak), GlobalChains: held.Global, AllChains: held.All}
	n, onlyCounted, err := s.around(ctx, domain)
	if n != nil {
		i, _ := n.Graph.Find(d.Name)
		held, e.Holder, e.UpGraph = census.Of(n.Speaker(i)), holder(n.Speaker(i)), upGraph(n.Speaker(i))
	}
	e.OnlyCounted, e.Problem, e.Weak = onlyCounted, s.problem(domain, held), listed(held.Weak)
	return e, err
}

// listed has empty lists in place of none.
func listed(w census.Weak) census.Weak {
	return census.Weak{Links: append([]tipp.Link{}, w.Links...), Domains: append(addressing.Path{}, w.Domains...)}
}

// upGraph lists links by the first chain that crosses each.
func upGraph(s *speaker.Speaker) []UpLink {
	links, place := []UpLink{}, map[tipp.Link]int{}
	for _, c := range s.Chains() {
		for depth, l := range tipp.Links(c.Segment) {
			if _, ok := place[l]; !ok {
				place[l], links = len(links), append(links, UpLink{Link: l, Peering: depth == len(c.Path)-1})
			}
			links[place[l]].Segments++
		}
	}
	return links
}
