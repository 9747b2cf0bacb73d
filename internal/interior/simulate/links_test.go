package simulate

import (
	"net/netip"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/interior/discovery"
	"github.com/nira/nira/internal/interior/linkstate"
	"github.com/nira/nira/internal/trust"
)

func TestBadNewsIsBelievedAtOnceAndGoodNewsEverLater(t *testing.T) {
	w := triangle(t)
	var waits []time.Duration
	flap := func() time.Duration {
		w.cut(0, true)
		w.until("the detour", delay, func() bool { return w.hops(0, 1) == 2 })
		w.run(10 * time.Millisecond)
		w.cut(0, false)
		return w.until("the link's return", 5*time.Second, func() bool { return w.hops(0, 1) == 1 })
	}
	for range 5 {
		waits = append(waits, flap())
	}
	if waits[0] > 50*time.Millisecond || waits[1] < 250*time.Millisecond || waits[4] < 2*time.Second {
		t.Errorf("the waits were %v", waits)
	}
	w.run(30 * time.Minute)
	if wait := flap(); wait > 50*time.Millisecond {
		t.Errorf("half an hour later, the wait is still %v", wait)
	}
}

func TestASilentFailureIsFoundWithin300Milliseconds(t *testing.T) {
	w := triangle(t)
	w.silence(0, true)
	w.until("the detour", 300*time.Millisecond, func() bool { return w.hops(0, 1) == 2 && w.hops(1, 0) == 2 })
}

func TestAPauseOfEveryRouterFailsNoLink(t *testing.T) {
	w := triangle(t)
	for range 5 {
		w.now = w.now.Add(10 * time.Second)
		w.throughout("the link", 300*time.Millisecond, func() bool { return w.hops(0, 1) == 1 })
	}
}

func TestARouterThatIsBehindWithItsReadingWaitsAWhile(t *testing.T) {
	w := triangle(t)
	w.routers[0].behind, w.routers[1].behind = true, true
	w.silence(0, true)
	w.throughout("no detour", 2*time.Second, func() bool { return w.hops(0, 1) != 2 })
	w.until("the detour", 2*time.Second, func() bool { return w.hops(0, 1) == 2 })
}

func TestARestartMovesNoTrafficWhateverItsClock(t *testing.T) {
	for _, skew := range []time.Duration{0, -24 * time.Hour} {
		w := build(t, 3, []int{0, 1}, []int{1, 2}).up()
		first, middle := w.routers[0], w.routers[1]
		w.share(middle, item(1), []byte("old"))
		w.share(middle, item(2), []byte("left behind"))
		w.run(time.Second)
		routed := func() bool { return len(first.view().Shortest) == 2 && first.bodies["r1"][item(2)] != nil }
		middle.node = nil
		w.throughout("the route while the daemon is away", 5*time.Second, routed)
		middle.skew = skew
		w.must(w.start(middle))
		w.share(middle, item(1), []byte("new"))
		w.throughout("the route while it starts", 2*time.Second, routed)
		if got := string(first.bodies["r1"][item(1)]); got != "new" || !middle.node.Ready {
			t.Errorf("with the clock at %v, the item is %q", skew, got)
		}
		w.until("the withdrawal of what is left behind", 2*grace, func() bool { return len(first.bodies["r1"]) == 1 })
		middle.node = nil
		w.until("the end of its grace", grace+time.Second, func() bool { return len(first.view().Shortest) == 0 })
	}
}

func TestAOneWayLinkCarriesWhatItCan(t *testing.T) {
	for _, fromTheStart := range []bool{true, false} {
		w := build(t, 3, []int{0, 1}, []int{1, 2}, []int{0, 2})
		sender, receiver := w.wires[0][0], w.wires[0][1]
		sender.deaf[receiver] = fromTheStart
		w.up()
		sender.deaf[receiver] = true
		w.run(2 * time.Second)
		w.checkPaths()
		if a := sender.router.node.Links[0].Adjacencies[0]; w.hops(0, 1) != 1 || w.hops(1, 0) != 2 || a.MAC != receiver.carrier().MAC {
			t.Errorf("the sender has %+v", a)
		}
		receiver.deaf[sender] = true
		w.until("the end of the link", 1100*time.Millisecond, func() bool { return w.hops(0, 1) == 2 })
	}
}

func TestALinkThatOneEndInventsIsNotUsed(t *testing.T) {
	w := build(t, 3, []int{0, 1}, []int{1, 2}).up()
	liar := w.routers[2]
	lie := linkstate.State{Ports: []linkstate.Port{
		{Name: "eth0", Peers: []linkstate.Peer{{End: linkstate.End{Router: "r1", Port: "eth1"}, Sends: true, Hears: true}}},
		{Name: "eth1", Peers: []linkstate.Peer{{End: linkstate.End{Router: "r0", Port: "eth0"}, Sends: true, Hears: true, Receipt: linkstate.Receipt{Address: netip.MustParseAddr("fe80::9")}}}},
	}}
	w.share(liar, advert.Topic{Kind: advert.State}, lie.Encode())
	w.run(time.Second)
	if links := w.routers[0].view().Snapshot.Links; len(links) != 4 || w.hops(0, 2) != 2 {
		t.Errorf("the links are %v", links)
	}
}

func TestReplayedBeaconsDoNotKeepALinkUp(t *testing.T) {
	w := triangle(t)
	var recorded []discovery.Beacon
	d := w.routers[1].node.Discovery
	send := d.Send
	d.Send = func(port string, b discovery.Beacon) {
		if send(port, b); port == "eth0" {
			recorded = append(recorded, b)
		}
	}
	w.run(5 * time.Second)
	d.Send = send
	w.silence(0, true)
	victim := w.routers[0]
	for i, b := range recorded {
		victim.reject("", victim.node.Discovery.Hear(w.now, "eth0", "r1", b))
		if w.run(discovery.Tick); i > 6 && w.hops(0, 1) != 2 {
			t.Fatalf("the link is used after %d replays", i)
		}
	}
	if victim.rejected[trust.Replayed] == 0 {
		t.Error("no replay is reported")
	}
}

func TestALANElectsAndHeals(t *testing.T) {
	w := build(t, 4, []int{0, 1, 2, 3})
	lan := w.wires[0]
	for i, e := range lan {
		e.Priority = uint8(i)
	}
	elected := func(designated, backup addressing.Domain, among ...int) {
		t.Helper()
		w.run(3 * time.Second)
		for _, i := range among {
			if l := w.routers[i].node.Links[0]; l.Designated.Router != designated || l.Backup.Router != backup {
				t.Fatalf("r%d has elected %v and %v, and not %s and %s", i, l.Designated, l.Backup, designated, backup)
			}
		}
	}
	w.up()
	elected("r3", "r2", 0, 1, 2, 3)
	if s := w.routers[0].view().Snapshot; len(s.Nodes) != 5 || len(s.Links) != 8 || s.Nodes[4].Name != "r3/eth0" || !s.Nodes[4].Network {
		t.Errorf("the LAN is not one node: %v", s)
	}

	w.routers[3].node, w.routers[3].off = nil, true
	w.run(300 * time.Millisecond)
	w.throughout("the LAN without its designated router", time.Second, func() bool { return w.hops(0, 1) == 1 })
	elected("r2", "r1", 0, 1, 2)
	w.must(w.start(w.routers[3]))
	w.throughout("the LAN as a router joins", time.Second, func() bool { return w.hops(0, 1) == 1 })
	elected("r2", "r1", 0, 1, 2, 3)

	split := func(apart bool) {
		for _, a := range []*end{lan[0], lan[3]} {
			for _, b := range lan[1:3] {
				a.deaf[b], b.deaf[a] = apart, apart
			}
		}
	}
	split(true)
	elected("r3", "r0", 0, 3)
	elected("r2", "r1", 1, 2)
	w.checkPaths()
	split(false)
	elected("r3", "r2", 0, 1, 2, 3)
	w.checkPaths()
}

func TestEndsThatDisagreeOnALANSaySo(t *testing.T) {
	w := build(t, 2, []int{0, 1})
	w.wires[0][0].Shared = true
	if w.up(); w.hops(0, 1) != -1 || w.routers[0].rejected[discovery.Mismatched] == 0 {
		t.Error("the link is used, or nothing is reported")
	}
}
