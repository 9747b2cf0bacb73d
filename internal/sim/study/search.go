package study

import (
	"cmp"
	"slices"
	"strings"

	"github.com/nira/nira/addressing"
)

// Networks is the result of a search among so many Domains.
type Networks struct {
	Domains  int       `json:"domains"`
	Total    int       `json:"total"`
	Networks []Network `json:"networks"`
}

// Network is a domain, and how many contracts it has.
type Network struct {
	Name      addressing.Domain `json:"name"`
	Core      bool              `json:"core"`
	Providers int               `json:"providers"`
	Customers int               `json:"customers"`
	Peers     int               `json:"peers"`
}

// Search lists some domains whose names start with a text: an exact match, then those
// outside the Core, the largest first. A number may start with "AS".
func (s *Study) Search(text string, limit int) Networks {
	text = strings.ToLower(strings.TrimSpace(text))
	number, found := strings.TrimPrefix(text, "as"), []Network{}
	for _, d := range s.graph.Domains {
		if name := string(d.Name.Fold()); strings.HasPrefix(name, text) || strings.HasPrefix(name, number) {
			found = append(found, Network{d.Name, d.Core(), len(d.Providers), d.Customers, len(d.Peers)})
		}
	}
	exact := func(n Network) int { return one(n.Name.Is(addressing.Domain(text)) || string(n.Name) == number) }
	slices.SortFunc(found, func(a, b Network) int {
		return cmp.Or(exact(b)-exact(a), one(a.Core)-one(b.Core), b.Customers-a.Customers, cmp.Compare(a.Name, b.Name))
	})
	return Networks{len(s.graph.Domains), len(found), found[:min(len(found), limit)]}
}
