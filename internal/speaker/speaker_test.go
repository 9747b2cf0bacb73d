package speaker

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

var epoch = time.Unix(1_000_000, 0)

func domain(name addressing.Domain, prefix string) *Speaker {
	own, _ := netip.ParsePrefix(prefix)
	return New(Config{Domain: name, Prefix: own, SlotBits: 4, Budget: Budget{8, 8}, Grace: time.Minute, MaxHoldDown: 4 * time.Second})
}

// regional is R1, in session with the provider B1, the customer N1 and the peer R3.
func regional(t testing.TB) *Speaker {
	s := domain("R1", "")
	for _, n := range []Neighbour{{Name: "B1", Relationship: tipp.Provider}, {Name: "N1", Relationship: tipp.Customer, Slot: 1}, {Name: "R3", Relationship: tipp.Peer}} {
		if err := s.Add(n, Memory{}); err != nil {
			t.Fatal(err)
		}
		s.SessionUp(epoch, n.Name)
	}
	return s
}

// line is B1, its customer R1, and R1's customer N1. Messages take no time.
type line struct {
	t        *testing.T
	now      time.Time
	speakers map[addressing.Domain]*Speaker
}

func newLine(t *testing.T) *line {
	l := &line{t, epoch, map[addressing.Domain]*Speaker{"B1": domain("B1", "3fff:1::/32"), "R1": domain("R1", ""), "N1": domain("N1", "")}}
	for _, pair := range [][2]addressing.Domain{{"B1", "R1"}, {"R1", "N1"}} {
		_ = l.speakers[pair[0]].Add(Neighbour{Name: pair[1], Relationship: tipp.Customer, Slot: 1, Cost: 5, MTU: 1400, Tags: []string{string(pair[0])}}, Memory{})
		_ = l.speakers[pair[1]].Add(Neighbour{Name: pair[0], Relationship: tipp.Provider, MTU: 1500}, Memory{})
		l.set(pair[0], pair[1], true)
	}
	return l
}

func (l *line) set(a, b addressing.Domain, up bool) {
	change := (*Speaker).SessionDown
	if up {
		change = (*Speaker).SessionUp
	}
	change(l.speakers[a], l.now, b)
	change(l.speakers[b], l.now, a)
	l.pass(0)
}

func (l *line) pass(d time.Duration) {
	l.now = l.now.Add(d)
	for busy := true; busy; {
		busy = false
		for name, s := range l.speakers {
			for _, e := range s.Flush(l.now).Messages {
				_, known := l.speakers[e.To].Neighbour(name)
				if err := l.speakers[e.To].Receive(name, e.Message); err != nil && known {
					l.t.Fatal(err)
				}
				busy = true
			}
		}
	}
}

// restart replaces B1 with one that has its memory, and the given end of R1's contract.
func (l *line) restart(ends time.Time) {
	old, _ := l.speakers["B1"].Neighbour("R1")
	old.Ends, l.speakers["B1"] = ends, domain("B1", "3fff:1::/32")
	_ = l.speakers["B1"].Add(old.Neighbour, old.Memory)
	l.set("B1", "R1", true)
}

func TestAChainGathersCostMTUAndTags(t *testing.T) {
	chains := newLine(t).speakers["N1"].Chains()
	cost, mtu, tags := tipp.Total(chains[0].Hops)
	if got := fmt.Sprint(chains[0].Prefix, chains[0].Path, cost, mtu, tags); got != "3fff:1:1100::/40 [B1 R1 N1] 10 1400 [B1 R1]" {
		t.Errorf("got %s", got)
	}
}

func TestOnlyAnEndedContractWithdrawsAddresses(t *testing.T) {
	l := newLine(t)
	n1 := l.speakers["N1"]
	l.set("B1", "R1", false)
	l.pass(1000 * time.Hour)
	if len(n1.Chains()) != 1 || n1.UpGraph().SegmentState(n1.Chains()[0].Segment) != tipp.Down {
		t.Fatalf("after a failure N1 holds %v", n1.Chains())
	}
	ends := l.now.Add(time.Minute)
	l.restart(ends)
	l.pass(time.Minute - time.Millisecond)
	if len(n1.Chains()) != 1 || !n1.Chains()[0].Expires.Equal(ends) || n1.UpGraph().SegmentState(n1.Chains()[0].Segment) != tipp.Up {
		t.Fatalf("in the grace period N1 holds %v", n1.Chains())
	}
	if l.pass(time.Millisecond); len(n1.Chains()) != 0 {
		t.Errorf("after it N1 holds %v", n1.Chains())
	}
}

func TestARenewedContractKeepsItsAddresses(t *testing.T) {
	l := newLine(t)
	l.restart(l.now.Add(time.Minute))
	l.restart(time.Time{})
	if l.pass(time.Hour); len(l.speakers["N1"].Chains()) != 1 {
		t.Errorf("N1 holds %v", l.speakers["N1"].Chains())
	}
}

func TestAFlappingLinkComesBackEverMoreSlowly(t *testing.T) {
	l := newLine(t)
	state := func() tipp.State { return l.speakers["N1"].UpGraph().State(tipp.Link{From: "R1", To: "B1"}) }
	flap := func() (wait time.Duration) {
		if l.set("B1", "R1", false); state() != tipp.Down {
			t.Fatal("the link is not down at once")
		}
		for l.set("B1", "R1", true); state() != tipp.Up; wait += 50 * time.Millisecond {
			l.pass(50 * time.Millisecond)
		}
		return wait
	}
	var waits []time.Duration
	for range 7 {
		waits = append(waits, flap())
	}
	l.pass(time.Hour)
	if got := fmt.Sprint(append(waits, flap())); got != "[0s 250ms 500ms 1s 2s 4s 4s 0s]" {
		t.Errorf("got %s", got)
	}
}

func TestACustomerSpeaksOnlyForItsOwnLink(t *testing.T) {
	l := newLine(t)
	if err := l.speakers["R1"].Receive("N1", tipp.Topology{Set: []tipp.Record{{Link: tipp.Link{From: "R1", To: "B1"}}}}); err != nil {
		t.Fatal(err)
	}
	if l.pass(0); l.speakers["R1"].UpGraph().State(tipp.Link{From: "R1", To: "B1"}) != tipp.Up {
		t.Error("R1 believed its customer about its provider")
	}
}

func TestANeighbourMayNotOverstep(t *testing.T) {
	offer := func(prefix string, path ...addressing.Domain) tipp.Chain {
		return tipp.Chain{Segment: addressing.Segment{Prefix: netip.MustParsePrefix(prefix), Path: path}, Hops: make([]tipp.Hop, 2)}
	}
	var flood tipp.Topology
	for i := range tipp.MaxRecords + 1 {
		flood.Set = append(flood.Set, tipp.Record{Link: tipp.Link{From: "a", To: addressing.Domain(fmt.Sprint(i))}})
	}
	for want, c := range map[string]struct {
		from addressing.Domain
		m    tipp.Message
	}{
		"a customer may not send": {"N1", tipp.Offer{}},
		"a peer may not send":     {"R3", tipp.Request{}},
		"does not end in B1/R1":   {"B1", tipp.Offer{Chains: []tipp.Chain{offer("3fff::/36", "B2", "R1")}}},
		"overlaps":                {"B1", tipp.Offer{Chains: []tipp.Chain{offer("3fff::/36", "B1", "R1"), offer("3fff::/40", "B1", "R1")}}},
		"the limit is 2560":       {"B1", flood},
	} {
		if err := regional(t).Receive(c.from, c.m); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestOnlyWhatIsOfferedIsAllocated(t *testing.T) {
	l := newLine(t)
	wanted := []netip.Prefix{netip.MustParsePrefix("3fff:1:1000::/36"), netip.MustParsePrefix("3fff:1:2000::/36")}
	_ = l.speakers["B1"].Receive("R1", tipp.Request{Prefixes: wanted})
	l.pass(0)
	if status, _ := l.speakers["B1"].Neighbour("R1"); !slices.Equal(status.Granted, wanted[:1]) {
		t.Errorf("granted %v", status.Granted)
	}
}

func TestAHostFollowsItsBorder(t *testing.T) {
	l, feed, host := newLine(t), NewFeed(3), tipp.Subscriber{}
	update := func() {
		for _, m := range feed.Update(l.speakers["N1"]) {
			if err := host.Receive(m); err != nil {
				t.Fatal(err)
			}
		}
	}
	if update(); host.Assignment.Block != 3 || host.Assignment.Chains[0].Prefix.String() != "3fff:1:1100::/64" || len(host.UpGraph.Records()) != 2 {
		t.Fatalf("got %+v", host)
	}
	l.set("R1", "N1", false)
	if update(); host.UpGraph.State(tipp.Link{From: "N1", To: "R1"}) != tipp.Down || host.UpGraph.State(tipp.Link{From: "R1", To: "B1"}) != tipp.Unknown {
		t.Errorf("a link beyond a failure must be unknown: %+v", host.UpGraph)
	}
}

// Whatever a session delivers is safe to give to a speaker.
func FuzzReceive(f *testing.F) {
	prefixes := []netip.Prefix{netip.MustParsePrefix("3fff:1:1000::/36")}
	chain := func(top addressing.Domain) tipp.Chain {
		return tipp.Chain{Segment: addressing.Segment{Prefix: prefixes[0], Path: addressing.Path{top, "R1"}}, Hops: []tipp.Hop{{MTU: tipp.MaxMTU}, {MTU: 1500}}}
	}
	for _, m := range []tipp.Message{
		tipp.Offer{Chains: []tipp.Chain{chain("B1")}}, tipp.Request{Prefixes: prefixes}, tipp.Allocation{Prefixes: prefixes}, tipp.Notice{Proof: "word"},
		tipp.Topology{Set: []tipp.Record{{Link: tipp.Link{From: "B1", To: "R1"}, Up: true, Back: prefixes}}, Forget: []tipp.Link{{From: "R2", To: "R3"}}},
		tipp.Transits{Offers: []tipp.Transit{{Near: chain("B1"), Far: chain("B2")}}},
	} {
		var wire bytes.Buffer
		_ = tipp.NewSession(&wire).Send(m)
		f.Add(wire.Bytes())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := tipp.NewSession(bytes.NewBuffer(data)).Receive()
		if err != nil {
			return
		}
		for _, from := range []addressing.Domain{"B1", "N1", "R3"} {
			s := regional(t)
			_ = s.Receive(from, m)
			s.Flush(epoch)
		}
	})
}
