package topology

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
)

// Generate returns the text of a random topology. Its domains are D0 and up: a
// small Core, then each with up to three earlier ones as providers, and some
// with a peer. Bob and Alice are in the last two.
func Generate(seed uint64, domains int) []byte {
	random := rand.New(rand.NewPCG(seed, 0))
	core := min(1+random.IntN(4), domains)
	var text strings.Builder
	text.WriteString("domains:\n")
	for i := range domains {
		if i < core {
			fmt.Fprintf(&text, "  D%d: {core: true}\n", i)
			continue
		}
		// The lower of two draws favours the old, who grow large, as real providers do.
		var providers []string
		for range 1 + random.IntN(3) {
			if name := fmt.Sprint("D", min(random.IntN(i), random.IntN(i))); !slices.Contains(providers, name) {
				providers = append(providers, name)
			}
		}
		peers := ""
		if peer := random.IntN(2 * i); peer >= core && peer < i && !slices.Contains(providers, fmt.Sprint("D", peer)) {
			peers = fmt.Sprint("D", peer)
		}
		fmt.Fprintf(&text, "  D%d: {providers: [%s], peers: [%s]}\n", i, strings.Join(providers, ", "), peers)
	}
	fmt.Fprintf(&text, "hosts:\n  bob: {domain: D%d}\n  alice: {domain: D%d}\n", max(0, domains-2), domains-1)
	return []byte(text.String())
}
