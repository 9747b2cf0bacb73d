package simulate

import (
	"fmt"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/interior/discovery"
	"github.com/nira/nira/internal/trust"
)

const buffer = 4 << 20

// world is a network that fails a test.
type world struct {
	*network
	t     rapid.TB
	wires [][]*end
}

// build makes routers, and a wire for each list of their numbers. The second authority may have three routers.
func build(t rapid.TB, routers int, wires ...[]int) *world {
	n, err := newNetwork(advert.Authority{Routers: 16, Buffer: buffer}, advert.Authority{Routers: 3, Buffer: buffer})
	w := &world{network: n, t: t}
	w.must(err)
	for range routers {
		_, err := n.addRouter()
		w.must(err)
	}
	for _, wire := range wires {
		var on []*router
		for _, i := range wire {
			on = append(on, n.routers[i])
		}
		w.wires = append(w.wires, join(on...))
	}
	return w
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatalf("%v", err)
	}
}

func (w *world) up() *world {
	for _, r := range w.routers {
		w.must(w.start(r))
	}
	w.run(2 * time.Second)
	return w
}

func triangle(t rapid.TB) *world { return build(t, 3, []int{0, 1}, []int{1, 2}, []int{0, 2}).up() }

// randomWires join all the routers, with some LANs and some parallel links.
func randomWires(t *rapid.T, routers int) (wires [][]int) {
	for i := 1; i < routers; i++ {
		wires = append(wires, []int{rapid.IntRange(0, i-1).Draw(t, "parent"), i})
	}
	wire := rapid.SliceOfNDistinct(rapid.IntRange(0, routers-1), 2, min(routers, 4), rapid.ID)
	return append(wires, rapid.SliceOfN(wire, 0, routers).Draw(t, "more")...)
}

func (w *world) silence(wire int, silent bool) {
	for _, e := range w.wires[wire] {
		for _, other := range e.others {
			e.deaf[other] = silent
		}
	}
}

func (w *world) cut(wire int, cut bool) {
	w.silence(wire, cut)
	for _, e := range w.wires[wire] {
		c := e.carrier()
		if cut {
			c = discovery.Carrier{}
		}
		e.router.node.Discovery.SetCarrier(w.clock(e.router), e.Name, c)
		e.router.due = w.now
	}
}

// until returns how long it took for a condition to hold.
func (w *world) until(what string, limit time.Duration, holds func() bool) time.Duration {
	w.t.Helper()
	start := w.now
	for !holds() {
		if w.run(max(delay, limit/500)); w.now.Sub(start) > limit {
			w.t.Fatalf("not within %v: %s", limit, what)
		}
	}
	return w.now.Sub(start)
}

// throughout checks a condition at each millisecond.
func (w *world) throughout(what string, d time.Duration, holds func() bool) {
	w.t.Helper()
	for start := w.now; w.now.Sub(start) < d; w.run(delay) {
		if !holds() {
			w.t.Fatalf("no longer after %v: %s", w.now.Sub(start), what)
		}
	}
}

// hops follows the routers' own tables, and returns -1 if a packet would be lost.
func (w *world) hops(from, to int) int {
	at, goal := w.routers[from], w.routers[to]
	for count := range len(w.routers) {
		if at == goal {
			return count
		} else if at.node == nil {
			break
		}
		next, found := at.view().Shortest[goal.name]
		if !found {
			break
		}
		out := at.end(next.Interface)
		in := out.others[slices.IndexFunc(out.others, func(e *end) bool { return e.address == next.Address })]
		if at = in.router; in.deaf[out] {
			break
		}
	}
	return -1
}

// distances is the slow, obvious search of the wires.
func (w *world) distances(from *router) map[*router]int {
	found := map[*router]int{from: 0}
	for queue := []*router{from}; len(queue) > 0; queue = queue[1:] {
		for _, e := range queue[0].ends {
			for _, other := range e.others {
				if _, seen := found[other.router]; !seen && !other.deaf[e] {
					found[other.router], queue = found[queue[0]]+1, append(queue, other.router)
				}
			}
		}
	}
	return found
}

func (w *world) checkPaths() {
	w.t.Helper()
	for i, from := range w.routers {
		distances, ours := w.distances(from), from.view().Snapshot
		for j, to := range w.routers {
			want, joined := distances[to]
			if _, routed := from.view().Shortest[to.name]; !joined && routed {
				w.t.Fatalf("%s has a route to %s, which is cut off", from.name, to.name)
			} else if !joined {
				continue
			}
			if got := w.hops(i, j); got != want {
				w.t.Fatalf("from %s to %s takes %d hops, and %d would do", from.name, to.name, got, want)
			} else if theirs := to.view().Snapshot; !reflect.DeepEqual(ours.Nodes, theirs.Nodes) || !reflect.DeepEqual(ours.Links, theirs.Links) {
				w.t.Fatalf("%s has %v, and %s has %v", from.name, ours, to.name, theirs)
			}
		}
	}
}

func item(i int) advert.Topic { return advert.Topic{Kind: advert.Neighbour, Name: fmt.Sprint("n", i)} }

func (w *world) share(r *router, topic advert.Topic, body []byte) {
	w.t.Helper()
	w.must(r.node.Flood.Advertise(w.clock(r), topic, body))
	r.due = w.now
}

func (w *world) signer(authority int, name addressing.Domain, role trust.Role, neighbours ...string) *advert.Signer {
	s, err := w.issue(authority, name, trust.Rights{Role: role, Neighbours: neighbours})
	w.must(err)
	return s
}

func TestRandomInteriorsConvergeAfterEachFault(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.IntRange(2, 7).Draw(t, "routers")
		w := build(t, size, randomWires(t, size)...)
		for _, r := range w.routers {
			r.skew = time.Duration(rapid.IntRange(-48, 48).Draw(t, "skew")) * time.Hour
		}
		w.up().checkPaths()
		broken := map[int]func(int, bool){}
		for range 4 {
			if wire := rapid.IntRange(0, len(w.wires)-1).Draw(t, "wire"); broken[wire] != nil {
				broken[wire](wire, false)
				delete(broken, wire)
			} else {
				broken[wire] = []func(int, bool){w.cut, w.silence}[rapid.IntRange(0, 1).Draw(t, "silent")]
				broken[wire](wire, true)
			}
			w.run(2 * time.Second)
			w.checkPaths()
		}
	})
}

// The bench runs 500, which takes ten times as long.
func TestALargeInteriorConverges(t *testing.T) {
	result, err := Converge(150, 1)
	if err != nil || len(result.Snapshot.Nodes) != 150 || result.Time > 2*time.Second {
		t.Fatal(result.Time, err)
	}
	t.Log(result.Links, "links,", result.Time, "and", result.Adverts, "adverts")
}
