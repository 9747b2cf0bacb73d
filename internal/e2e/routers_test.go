package e2e

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/tipp"
)

// threeRouters is the paper's example, with an interior in R2.
var threeRouters = strings.Replace(exposing, "R2: {providers: [B1], peers: [R3]}", `R2:
    providers: [B1]
    peers: [R3]
    routers:
      links: [[a, b], [b, c], [a, c]]
      borders: {B1: a, N1: b, N2: b, R3: c}`, 1)

func (n internet) prefixes(node string) (all []string) {
	for _, a := range n.status(node).Addresses {
		all = append(all, a.Prefix.String())
	}
	return all
}

func (n internet) untilState(node, neighbour string, want tipp.State) {
	n.t.Helper()
	n.until(node+" has "+neighbour+" "+string(want), func() bool { return n.neighbour(node, neighbour).State == want })
}

func TestACutInsideADomainIsRepairedThere(t *testing.T) {
	t.Parallel()
	for _, backEnd := range []string{"kernel", "xdp"} {
		t.Run(backEnd, func(t *testing.T) {
			n := echoing(t, "forwarding: "+backEnd+"\n"+threeRouters)
			n.untilRoutes(5, peering)
			n.untilVerified(5, 0)
			for _, fault := range []string{"cut R2.b R2.c", "cut R2.b R2.c --silent"} {
				talk := n.flow(stream.TCP)
				n.through("R2.c", "R2.a", stream.Port, func() { talk.lives("at first") })
				talk.Stop(0)
				before := n.log("N1")
				n.lab(fault)
				n.until("the interior is repaired", func() bool { return len(n.hopsOf("bob", alice)) == 7 })
				if n.untilRoutes(5, peering); n.log("N1") != before || n.neighbour("R2.b", "R3").State != tipp.Up {
					t.Errorf("%s shows outside the domain:\n%s", fault, strings.TrimPrefix(n.log("N1"), before))
				}
				n.lab("heal")
				n.until("the short way is back", func() bool { return len(n.hopsOf("bob", alice)) == 5+1 })
			}
		})
	}
}

func (n internet) hopsOf(node, name string) []api.Hop {
	if r := n.try(node, "nira traceroute --json "+name); r.ok {
		if trace := decode[api.Trace](n.t, r.out); trace.Path.Join(" ") == peering {
			return trace.Hops
		}
	}
	return nil
}

func TestAPartitionedDomainReportsTheLinksThatItCannotJoin(t *testing.T) {
	n := echoing(t, threeRouters)
	n.untilRoutes(5, peering)
	talk, held, changes := n.flow(stream.TCP), n.prefixes("bob"), strings.Count(n.log("N1"), "prefixes changed")
	defer talk.Stop(0)
	n.lab("cut R2.b R2.c")
	n.lab("cut R2.a R2.c")
	n.until("Bob hears of it", func() bool {
		return slices.ContainsFunc(n.status("bob").UpGraph, func(l api.Link) bool { return l.From == "R2" && l.To == "R3" && l.State == tipp.Down })
	})
	n.untilCarriedBy("B1")
	talk.lives("after the partition")
	n.untilStatusShows("R2.b", "on router c", "its router c cannot be reached")

	// Even a router that starts while another is lost keeps that one's prefixes.
	n.lab("kill R2.c")
	n.lab("kill R2.b")
	n.lab("start R2.b")
	n.untilSound("N1")
	if got := n.prefixes("bob"); !slices.Equal(got, held) || len(n.prefixes("R2.b")) != 2 {
		t.Errorf("Bob had %v, and has %v", held, got)
	}
	n.lab("heal")
	n.lab("start R2.c")
	n.untilRoutes(5, peering)
	talk.lives("once it is whole")
	if strings.Count(n.log("N1"), "prefixes changed") > changes {
		t.Errorf("N1 has been renumbered:\n%s", n.log("N1"))
	}
}

func TestRoutersSettleAClashOfSlots(t *testing.T) {
	n := start(t, strings.Replace(threeRouters, "N2: b", "N2: c", 1))
	slot := regexp.MustCompile(`(?m)^( *)slot: .*\n`)
	n.reload("R2.c", func(text string) string { return slot.ReplaceAllString(text, "${1}slot: 1\n") })
	n.until("the clash is reported", func() bool { return strings.Contains(n.get("R2.b", "/health").out, "both configured with slot 1") })
	n.reload("R2.b", func(text string) string { return slot.ReplaceAllString(text, "") })
	n.until("N1 has another slot", func() bool { return n.neighbour("R2.a", "N1").Slot > 1 && n.get("R2.b", "/health").ok })
	n.untilRoutes(5, peering)
	n.until("Carol reaches Bob", func() bool { return n.try("carol", "nira ping -c1 bob").ok })
}

func TestACoreDomainMayHaveSeveralRouters(t *testing.T) {
	n := echoing(t, strings.Replace(exposing, "B1: {core: true}", `B1:
    core: true
    routers:
      links: [[x, y], [y, z], [x, z]]
      borders: {R1: x, R2: x, R3: y, B2: z}`, 1))
	n.untilRoutes(5, peering)
	n.on("bob", "nira use alice --route N1,R1,B1,B2,R3,N3")
	talk := n.flow(stream.TCP)
	defer talk.Stop(0)
	n.through("B1.z", "B1.y", stream.Port, func() { talk.lives("across the Core") })
	n.lab("cut B1 B2")
	n.untilState("B1.x", "B2", tipp.Down)
	talk.lives("by another route")
	n.lab("heal")
	n.untilRoutes(5, "N1 R1 B1 B2 R3 N3")
}

func TestAHostBehindAnInteriorIsReachedAndProtected(t *testing.T) {
	n := echoing(t, strings.Replace(exposing, "N3: {providers: [R3]}", `N3:
    providers: [R3]
    routers:
      links: [[edge, middle], [middle, inner]]
      borders: {R3: edge, alice: inner}`, 1))
	n.untilRoutes(5, peering)
	n.expose("tcp/7000 --from N1 --through R2,R3")
	n.expectByName("bob", stream.Port, true)
	n.expectByName("carol", stream.Port, false)
	n.expose("tcp/7000 --from N3")
	n.expectByName("dave", stream.Port, true)
}

func TestARouterWarnsOfAKeyThatEveryUserCanRead(t *testing.T) {
	n := start(t, threeRouters)
	const warning = "every user can get at a private key"
	if strings.Contains(n.log("R2.a"), warning) {
		t.Fatal("it warns of the lab's own keys")
	}
	key := n.Path("R2.a", "router.key")
	if err := os.Chmod(key, 0o644); err != nil {
		t.Fatal(err)
	}
	n.lab("kill R2.a")
	n.lab("start R2.a")
	n.untilLogged("R2.a", warning+"; run: chmod 600 "+key)
}

func TestLosingAnyOneRouterRenumbersNobody(t *testing.T) {
	t.Parallel()
	for lost, others := range map[string][2]string{"R2.a": {"R2.b", "R2.c"}, "R2.b": {"R2.a", "R2.c"}, "R2.c": {"R2.a", "R2.b"}} {
		t.Run(lost, func(t *testing.T) {
			n := echoing(t, threeRouters)
			n.untilRoutes(5, peering)
			numbers := func() string {
				return fmt.Sprint(n.prefixes("bob"), n.prefixes("N2"), n.prefixes(others[0]), n.prefixes(others[1]))
			}
			talk, held := n.flow(stream.TCP), numbers()
			defer talk.Stop(0)
			n.lab("kill " + lost)
			for _, other := range others {
				n.lab("cut " + lost + " " + other)
			}
			for _, other := range others {
				n.untilStatusShows(other, "cannot be reached")
			}
			talk.lives("without it")
			if got := numbers(); got != held {
				t.Errorf("they had %s, and have %s", held, got)
			}
			n.lab("heal")
			n.lab("start " + lost)
			n.until("every route is back", func() bool {
				return !slices.ContainsFunc(n.routes("bob", alice), func(r api.Route) bool { return r.State != tipp.Up })
			})
			if got := numbers(); got != held {
				t.Errorf("they had %s, and now that it is back have %s", held, got)
			}
		})
	}
}
