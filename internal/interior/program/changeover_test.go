package program

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/interior/sandbox/moduletest"
)

func by(property string) func(algorithm.Link) float64 {
	return func(l algorithm.Link) float64 { return l.Properties.Number(property, 1) }
}

// crowd is routers that each hear of orders, and of each other's progress, at moments of their own.
type crowd struct {
	routers   []changeover
	snapshots []*algorithm.Snapshot
	goals     [][]goal // by epoch, from 1
	epochs    []int
	said      [][]progress // all that each has said
	heard     [][]int      // how much of that each has had from each
}

func newCrowd(s *algorithm.Snapshot, routers int, programs ...[]string) *crowd {
	c := &crowd{routers: make([]changeover, routers), epochs: make([]int, routers), goals: make([][]goal, len(programs))}
	for i := range routers {
		own := *s
		own.Self = i
		c.snapshots, c.said, c.heard = append(c.snapshots, &own), append(c.said, []progress{{}}), append(c.heard, make([]int, routers))
		for epoch, weights := range programs {
			g := goal{epoch: uint64(epoch + 1), snapshot: &own, shortest: algorithm.ShortestPath(&own, by(""))}
			for _, weight := range weights {
				g.classes = append(g.classes, class{name: weight, table: algorithm.ShortestPath(&own, by(weight))})
			}
			c.goals[epoch] = append(c.goals[epoch], g)
		}
	}
	return c
}

func (c *crowd) step(i int, now time.Time) {
	c.routers[i].step(now, c.goals[c.epochs[i]][i], func(node int) progress { return c.said[node][c.heard[i][node]] })
	c.said[i] = append(c.said[i], c.routers[i].clone())
}

func (c *crowd) settle() {
	for range 2 * len(c.routers) {
		for i := range c.routers {
			for j := range c.routers {
				c.heard[i][j] = len(c.said[j]) - 1
			}
			c.step(i, time.Time{})
		}
	}
}

// forward sends a packet that is in the nth class of any program between each pair.
func (c *crowd) forward(nth int) error {
	return moduletest.Paths(c.snapshots[0], func(s *algorithm.Snapshot) algorithm.Table {
		if classes := c.routers[s.Self].classes; nth < len(classes) {
			return filled(classes[nth].table, c.goals[0][s.Self].shortest)
		}
		return c.goals[0][s.Self].shortest
	}, func(int, int, []algorithm.Link) {})
}

func TestNoMomentOfAChangeoverHasALoop(t *testing.T) {
	const routers = 10
	programs := [][]string{{"cost", "delay"}, {"delay"}, {}, {"risk", "bandwidth"}}
	for seed := range uint64(40) {
		c, random := newCrowd(moduletest.Graph(seed, routers, 50), routers, programs...), rand.New(rand.NewPCG(seed, 1))
		c.settle()
		// Orders follow each other so closely that some come in the middle of a changeover.
		for turn, pace := 0, 20+random.IntN(150); turn < 4*pace; turn++ {
			i := random.IntN(routers)
			if random.IntN(2) == 0 {
				c.epochs[i] = min(1+turn/pace, len(programs)-1)
			}
			for j := range routers {
				c.heard[i][j] += random.IntN(len(c.said[j]) - c.heard[i][j])
			}
			c.step(i, time.Time{})
			for nth := range 2 {
				if err := c.forward(nth); err != nil {
					t.Fatalf("seed %d, turn %d: %v", seed, turn, err)
				}
			}
		}
		c.epochs = slices.Repeat([]int{len(programs) - 1}, routers)
		c.settle()
		for i, r := range c.routers {
			if want := c.goals[len(programs)-1][i].classes; r.waiting || fmt.Sprint(r.classes) != fmt.Sprint(want) {
				t.Fatalf("seed %d: router %d ends with %v, and not %v", seed, i, r.classes, want)
			}
		}
	}
}

func TestTablesWithALoopAreNotEntered(t *testing.T) {
	c := newCrowd(moduletest.Graph(1, 10, 50), 10, []string{"cost"})
	first, second := c.goals[0][0].classes[0].table, c.goals[0][1].classes[0].table
	first[9], second[9] = c.goals[0][0].shortest[1], c.goals[0][1].shortest[0]
	c.settle()
	if err := c.forward(0); err != nil || !c.routers[0].waiting || c.routers[0].classes[0].table[1] == algorithm.None() {
		t.Errorf("%v: %+v", err, c.routers[0])
	}
}

func TestARouterWithNoHopHoldsNobodyBack(t *testing.T) {
	const routers = 10
	for silent := range routers {
		c := newCrowd(moduletest.Graph(1, routers, 50), routers, []string{""})
		c.goals[0][silent].classes[0].table = blank(c.snapshots[silent])
		c.settle()
		for i, r := range c.routers {
			if r.waiting {
				t.Errorf("router %d waits for router %d", i, silent)
			}
		}
	}
}

func TestASilentRouterHoldsOthersBackOnlyForAWhile(t *testing.T) {
	c := newCrowd(moduletest.Graph(1, 20, 50), 20, []string{"cost"}, nil)
	c.settle()
	c.epochs[19] = 1
	if c.step(19, time.Time{}); len(c.routers[19].classes) == 0 {
		t.Fatal("it has left before the others")
	} else if c.step(19, c.routers[19].leaveBy); len(c.routers[19].classes) > 0 {
		t.Error("it has not left")
	}
}

func TestATableOutlivesANewLinkAndNotALostOne(t *testing.T) {
	larger := moduletest.Graph(1, 16, 50)
	smaller := &algorithm.Snapshot{Self: 0, Nodes: larger.Nodes[1:]}
	for _, l := range larger.Links {
		if l.From--; l.From >= 0 && l.To > 0 {
			l.To--
			smaller.Links = append(smaller.Links, l)
		}
	}
	larger.Self = 1
	table := algorithm.ShortestPath(smaller, by("cost"))
	carried, whole := carry([]class{{table: table}}, smaller, larger)
	for to, hop := range table {
		if got := carried[0].table[to+1]; !whole || hop != algorithm.None() && (got.Router != hop.Router+1 || larger.Links[got.Link].To != smaller.Links[hop.Link].To+1) {
			t.Errorf("towards %d, %v has become %v", to, hop, got)
		}
	}
	cut := *larger
	cut.Links = cut.Links[:len(cut.Links)-1]
	if lost, whole := carry(carried, larger, &cut); whole || !slices.Equal(lost[0].table, blank(larger)) {
		t.Errorf("after a distant link is lost: %v", lost)
	}
}
