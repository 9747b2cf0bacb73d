package graph

import (
	"bufio"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"
)

// The shape is that of the Internet of 2025: about one domain in seven sells
// transit, a domain has two providers, and there are four peerings for each domain.
const (
	transitShare      = 7
	peeringsPerDomain = 4

	minGenerated, maxGenerated = 10, 1_000_000
)

// Generate writes a relationship file of an Internet-like topology. Domains are
// numbered from 1 by age, and the oldest form the clique.
func Generate(w io.Writer, seed uint64, domains int) error {
	if domains < minGenerated || domains > maxGenerated {
		return fmt.Errorf("cannot generate %d domains; ask for %d to %d", domains, minGenerated, maxGenerated)
	}
	g := generator{bufio.NewWriter(w), rand.New(rand.NewPCG(seed, 0)), map[link]bool{}}
	clique := max(2, int(math.Cbrt(float64(domains))/2))
	fmt.Fprintf(g.text, "# nira sim generate %d --seed %d\n# inferred clique:", domains, seed)
	var sellers []int // each once, and again for each customer, so that the large grow
	for as := 1; as <= clique; as++ {
		fmt.Fprint(g.text, " ", as)
		sellers = append(sellers, as)
	}
	fmt.Fprintln(g.text)
	for as := 2; as <= clique; as++ {
		for other := 1; other < as; other++ {
			g.join(other, as, 0)
		}
	}
	transit := slices.Clone(sellers)
	for as := clique + 1; as <= domains; as++ {
		sells := as <= 3*clique || g.random.IntN(transitShare) == 0
		for first := true; first || g.random.IntN(2) == 0; first = false {
			provider := g.pick(sellers)
			if g.random.IntN(4) == 0 { // a local one, whatever its size
				provider = g.pick(transit)
			}
			if g.join(provider, as, -1) {
				sellers = append(sellers, provider)
			}
		}
		if sells {
			sellers, transit = append(sellers, as), append(transit, as)
		}
	}
	// A few open networks peer with very many, as at an exchange point.
	for range peeringsPerDomain * domains {
		open := transit[int(float64(len(transit))*math.Pow(g.random.Float64(), 2))]
		if other := 1 + int(float64(domains)*math.Pow(g.random.Float64(), 3)); min(open, other) > clique {
			g.join(open, other, 0)
		}
	}
	return g.text.Flush()
}

type generator struct {
	text   *bufio.Writer
	random *rand.Rand
	joined map[link]bool
}

func (g generator) pick(list []int) int { return list[g.random.IntN(len(list))] }

// join writes a link, unless the two have one.
func (g generator) join(a, b, relationship int) bool {
	if a == b || g.joined[link{a, b}.sorted()] {
		return false
	}
	g.joined[link{a, b}.sorted()] = true
	fmt.Fprintf(g.text, "%d|%d|%d\n", a, b, relationship)
	return true
}
