package sim

import (
	"testing"
	"time"

	"github.com/nira/nira/internal/sim/graph"
	"github.com/nira/nira/internal/topology"
)

func TestEveryHopHasItsDomainsRisk(t *testing.T) {
	file, err := topology.Parse("test", []byte(`
domains:
  B1: {core: true, risk: 1}
  R1: {providers: [B1], risk: 2}
  R2: {providers: [B1], peers: [R1], risk: 3}
  N1: {providers: [R1, R2], risk: 4}
`))
	if err != nil {
		t.Fatal(err)
	}
	g, err := graph.FromTopology("test", file).Graph(0, nil)
	if err != nil {
		t.Fatal(err)
	}
	n := New(g, func(*Link) time.Duration { return time.Millisecond })
	if err := n.Grow(t.Context(), func(int) {}); err != nil {
		t.Fatal(err)
	}
	i, _ := g.Find("N1")
	chains := n.Speaker(i).Chains()
	if len(chains) != 4 {
		t.Fatalf("N1 has %+v", chains)
	}
	for _, c := range chains {
		for j, hop := range c.Hops {
			if want := map[string]uint32{"B1": 1, "R1": 2, "R2": 3, "N1": 4}[string(c.Path[j])]; hop.Risk != want {
				t.Errorf("on %s, %s has the risk %d, not %d", c.Prefix, c.Path[j], hop.Risk, want)
			}
		}
	}
}
