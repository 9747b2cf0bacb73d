package simulate

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/interior/flood"
	"github.com/nira/nira/internal/trust"
)

// push sends an advert to each neighbour, whatever the window.
func (w *world) push(from *router, a *advert.Advert) {
	lane := flood.Urgent
	if a.Kind.IsItem() {
		lane = flood.Bulk
	}
	for _, s := range from.sessions {
		w.send(s, lane, flood.Message{Advert: a})
	}
}

// altered is an advert that has been changed since it was signed.
func (w *world) altered(a *advert.Advert, sequence uint64, body string) *advert.Advert {
	forged, err := advert.Decode((&advert.Advert{Certificate: a.Certificate, Topic: a.Topic, Sequence: sequence, Body: []byte(body), Signature: a.Signature}).Encode())
	w.must(err)
	return forged
}

func TestOneHonestPathSuffices(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		honest, bad := rapid.IntRange(2, 4).Draw(t, "honest"), rapid.IntRange(1, 2).Draw(t, "bad")
		wires := randomWires(t, honest)
		for i := range bad {
			for _, j := range rapid.SliceOfNDistinct(rapid.IntRange(0, honest-1), 1, honest, rapid.ID).Draw(t, "victims") {
				wires = append(wires, []int{honest + i, j})
			}
		}
		w := build(t, honest+bad, wires...).up()
		source := w.routers[rapid.IntRange(0, honest-1).Draw(t, "source")]
		old := source.signer.Sign(item(0), 1, []byte("old"))
		for _, r := range w.routers[honest:] {
			r.drops = rapid.Bool().Draw(t, "drops")
			switch rapid.SampledFrom([]string{"flood", "replay", "forge", "impersonate"}).Draw(t, "misdeed") {
			case "flood":
				for i := range 100 {
					w.push(r, r.signer.Sign(item(i), uint64(i), make([]byte, 1000)))
				}
			case "replay":
				for range 5000 {
					w.push(r, old)
				}
			case "forge":
				for i := range 30 {
					w.push(r, w.altered(old, 1<<62+uint64(i), "forged"))
				}
			case "impersonate":
				w.push(r, w.signer(1, source.name, trust.Router, "*").Sign(item(0), 1<<62, []byte("forged")))
			}
		}
		w.run(time.Duration(rapid.IntRange(0, 5).Draw(t, "head start")) * delay)
		w.share(source, item(0), []byte("new"))
		arrived := func() bool {
			for _, r := range w.routers[:honest] {
				if r != source && string(r.bodies[source.name][item(0)]) != "new" {
					return false
				}
			}
			return true
		}
		w.until("the honest advert", 30*time.Millisecond, arrived)
		if w.run(time.Second); !arrived() {
			t.Fatalf("the honest advert has been replaced")
		}
	})
}

func TestABacklogDelaysNeitherAnotherRouterNorLinkState(t *testing.T) {
	w := build(t, 4, []int{0, 2}, []int{1, 2}, []int{2, 3})
	for _, r := range w.routers[:3] {
		w.must(w.start(r))
	}
	w.run(2 * time.Second)
	const backlog = 1500
	for i := range backlog {
		w.share(w.routers[0], item(i), []byte("bulk"))
	}
	w.run(time.Second)
	late := w.routers[3]
	w.must(w.start(late))
	w.until("the first of the backlog", time.Second, func() bool { return len(late.bodies["r0"]) > 0 })
	w.share(w.routers[1], item(0), []byte("small"))
	w.until("the other router's item, and every route", time.Second, func() bool { return len(late.bodies["r1"]) == 1 && len(late.view().Shortest) == 3 })
	if got := len(late.bodies["r0"]); got > backlog/5 || late.node.Ready {
		t.Errorf("they waited for %d items of the backlog; ready: %v", got, late.node.Ready)
	}
	w.until("readiness", 2*time.Second, func() bool { return late.node.Ready })
	if got := len(late.bodies["r0"]); got != backlog {
		t.Errorf("the router is ready with %d items", got)
	}

	// When they meet again, the summaries spare all but the link state.
	before := w.adverts
	w.cut(2, true)
	w.run(time.Second)
	w.cut(2, false)
	if w.run(time.Second); w.adverts-before > 20 || w.hops(3, 0) != 2 {
		t.Errorf("meeting again took %d adverts", w.adverts-before)
	}
}

func TestAForgerIsReadSlowly(t *testing.T) {
	w := build(t, 2, []int{0, 1}).up()
	forged := w.altered(w.routers[1].signer.Sign(item(0), 1, nil), 2, "forged")
	for range 1000 {
		w.push(w.routers[1], forged)
	}
	if w.run(time.Second); w.routers[0].rejected[trust.Forged] < 20 || w.routers[0].rejected[trust.Forged] > 50 {
		t.Errorf("in a second, it verified %v", w.routers[0].rejected)
	}
}

func TestBuffersAndSharesAreBounded(t *testing.T) {
	w := build(t, 3, []int{0, 1}, []int{1, 2})
	w.must(w.start(w.routers[0]))
	w.must(w.start(w.routers[1]))
	w.run(2 * time.Second)
	bad, victim, large := w.routers[0], w.routers[1], make([]byte, 256<<10)
	for i := range 40 {
		w.push(bad, bad.signer.Sign(item(i), uint64(i+1), large))
		w.push(bad, w.signer(1, addressing.Domain(fmt.Sprint("sybil", i)), trust.Router, "*").Sign(item(0), 1, []byte("x")))
	}
	w.run(time.Second)
	for _, u := range victim.node.Flood.Usage() {
		if u.Bytes > buffer {
			t.Errorf("the buffer is %+v", u)
		}
	}
	if got := victim.bodies["r0"]; len(got) > 16 || got[item(39)] == nil || victim.rejected[flood.OverShare] != 37 {
		t.Errorf("it keeps %d items, and has refused %v", len(got), victim.rejected)
	}
	w.must(w.start(w.routers[2]))
	w.until("a new router of the honest authority", 2*time.Second, func() bool { return w.hops(1, 2) == 1 })

	var err error
	count := 0
	for ; err == nil && count < 40; count++ {
		err = victim.node.Flood.Advertise(w.now, item(count), large)
	}
	if trust.FaultOf(err) != flood.OverShare || count != 8 {
		t.Errorf("our own item number %d gave %v", count, err)
	}
}

func TestACertificateLimitsWhatIsBelieved(t *testing.T) {
	w := build(t, 2, []int{0, 1}).up()
	limited := w.signer(0, "limited", trust.Router, "N1")
	for _, topic := range []advert.Topic{item(1), item(2), {Kind: advert.LAN}, {Kind: advert.External, Name: "::/0"}, {Kind: advert.Configuration}, {Kind: advert.Beacon}} {
		w.push(w.routers[0], limited.Sign(topic, 1, []byte("x")))
	}
	w.run(time.Second)
	if r := w.routers[1]; len(r.bodies) != 1 || len(r.bodies["limited"]) != 1 || r.bodies["limited"][item(1)] == nil || r.rejected[advert.Forbidden] != 5 {
		t.Errorf("it believes %v, and has refused %v", r.bodies, r.rejected)
	}
}

func TestItemsAreRenewedWithdrawnAndExpire(t *testing.T) {
	w := triangle(t)
	witness, living, dead := w.routers[0], w.routers[1], w.routers[2]
	operator, configuration := w.signer(1, "operator", trust.Operator), advert.Topic{Kind: advert.Configuration}
	if !dead.node.Flood.Inject(w.now, operator.Sign(configuration, 2, []byte("second"))) {
		t.Fatal("the configuration is refused")
	}
	w.share(living, item(1), []byte("kept"))
	w.share(living, item(2), []byte("withdrawn"))
	last := dead.signer.Sign(item(1), 1, []byte("last"))
	w.push(dead, last)
	w.run(time.Second)
	w.share(living, item(2), nil)
	dead.node, dead.off = nil, true
	w.run(flood.Lifetime - time.Minute)
	if len(witness.bodies["r1"]) != 1 || len(witness.bodies["r2"]) != 1 || len(witness.view().Shortest) != 1 {
		t.Errorf("before the hour it has %v", witness.bodies)
	}
	w.run(3 * time.Minute)
	w.push(living, last)
	w.push(living, operator.Sign(configuration, 1, []byte("first")))
	w.run(time.Second)
	if len(witness.bodies["r1"]) != 1 || len(witness.bodies["r2"]) != 0 || !bytes.Equal(witness.bodies[""][configuration], []byte("second")) || w.hops(0, 1) != 1 {
		t.Errorf("after the hour it has %v", witness.bodies)
	}
	dead.skew = -48 * time.Hour
	w.must(w.start(dead))
	w.until("its return, with the clock behind", 2*time.Second, func() bool { return w.hops(0, 2) == 1 && dead.node.Flood.Configuration() != nil })
}
