package delivery

import (
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/internal/deadline"
)

var (
	call = Flow{Protocol: UDP, From: 40000, To: 5004}
	bulk = Flow{Protocol: TCP, From: 40001, To: 443}
)

// wire is a Meter and its peer on a virtual clock, in steps of 1 ms.
type wire struct {
	Meter
	tick        int
	random      *rand.Rand
	sent, heard Counts
	due         map[int][]func()

	oneWay int
	// drops is asked about each packet. A query has the zero flow.
	drops func(f Flow, size int) bool
	// rate is in bytes a step, if there is a bottleneck, and its queue holds 50 steps.
	rate, freeAt float64
	// dark means that the other routes are down too.
	dark   func() bool
	held   func() int
	report func(*Report)

	queries, vouched int
	verdict          string
}

func newWire() *wire {
	w := &wire{random: rand.New(rand.NewPCG(1, 2)), sent: Counts{}, heard: Counts{}, due: map[int][]func(){}, oneWay: 2}
	w.drops, w.held, w.report = func(Flow, int) bool { return false }, func() int { return 0 }, func(*Report) {}
	w.dark = func() bool { return false }
	w.Restart()
	return w
}

func (w *wire) now() time.Time { return time.UnixMilli(int64(1_000_000 + w.tick)) }

func (w *wire) after(ticks int, f func()) { w.due[w.tick+ticks] = append(w.due[w.tick+ticks], f) }

func (w *wire) carry(f Flow, size int, arrive func()) {
	wait := max(0, w.freeAt-float64(w.tick))
	if w.drops(f, size) || wait > 50 {
		return
	} else if w.rate > 0 {
		w.freeAt = float64(w.tick) + wait + float64(size)/w.rate
	}
	w.after(w.oneWay+int(wait), arrive)
}

// send sends some packets, which the sender counts as one, as offloads have it.
func (w *wire) send(f Flow, packets, payload int) {
	headers := map[uint8]int{TCP: 72, UDP: 48}[f.Protocol]
	w.sent[f] = w.sent[f].Plus(Count{Packets: 1, Bytes: uint64(headers + packets*payload)})
	for range packets {
		w.carry(f, headers+payload, func() { w.heard[f] = w.heard[f].Plus(Count{Packets: 1, Bytes: uint64(headers + payload)}) })
	}
	w.Sent(w.now())
}

func (w *wire) ask(q Query) {
	q, _ = DecodeQuery(Encode(q))
	answer := func() {
		held := 1 + w.held()
		w.after(held, func() {
			r := q.Answer(w.heard, time.Duration(held)*time.Millisecond, false)
			w.report(&r)
			w.after(w.oneWay, func() {
				v := w.Take(w.now(), r)
				if w.verdict += v.Starved; v.Delivered {
					w.vouched++
				}
			})
		})
	}
	if w.queries++; !q.Detoured {
		w.carry(Flow{}, 100, answer)
	} else if !w.dark() {
		w.after(1, answer)
	}
}

// run returns how many steps it took to a verdict, or the limit.
func (w *wire) run(limit int, traffic func(step int)) int {
	for step := range limit {
		w.tick++
		for _, f := range w.due[w.tick] {
			f()
		}
		if delete(w.due, w.tick); w.verdict != "" {
			return step
		}
		if traffic(step); deadline.Due(w.Deadline(), w.now()) {
			for _, q := range w.Read(w.now(), maps.Clone(w.sent), time.Duration(2*w.oneWay)*time.Millisecond, Period) {
				w.ask(q)
			}
		}
	}
	return limit
}

func (w *wire) mixed(step int) {
	if w.send(bulk, 10, 1400); step%20 == 0 {
		w.send(call, 1, 160)
	}
}

func (w *wire) steady(every int) func(int) {
	return func(step int) {
		if step%every == 0 {
			w.send(call, 1, 160)
		}
	}
}

func (w *wire) atRandom(share float64) func(Flow, int) bool {
	return func(Flow, int) bool { return w.random.Float64() < share }
}

func TestARouteThatLosesDataIsConvicted(t *testing.T) {
	for name, c := range map[string]struct {
		fault  func(*wire)
		within int
		says   string
	}{
		"one port":               {func(w *wire) { w.drops = func(f Flow, _ int) bool { return f == call } }, 300, "to port 5004"},
		"large packets":          {func(w *wire) { w.drops = func(_ Flow, size int) bool { return size > 1000 } }, 300, ""},
		"at random":              {func(w *wire) { w.drops = w.atRandom(0.3) }, 500, "% of"},
		"the queries too":        {func(w *wire) { w.drops = w.atRandom(1) }, 500, "% of all traffic"},
		"one port, behind queue": {func(w *wire) { w.rate, w.drops = 14000, func(f Flow, _ int) bool { return f == call } }, 700, "to port 5004"},
	} {
		for phase := 0; phase < 100; phase += 7 {
			w := newWire()
			w.run(2000+phase, w.mixed)
			if w.verdict != "" || w.vouched == 0 {
				t.Fatalf("before the fault: %q, vouched for %d times", w.verdict, w.vouched)
			}
			c.fault(w)
			if took := w.run(5000, w.mixed); took > c.within || !strings.Contains(w.verdict, c.says) {
				t.Errorf("%s: %q after %d ms", name, w.verdict, took)
			}
		}
	}
}

func TestShortFlowsAreJudgedTogether(t *testing.T) {
	w := newWire()
	w.drops = func(f Flow, _ int) bool { return f.To == 53 }
	took := w.run(5000, func(step int) {
		if w.send(bulk, 1, 1400); step%30 == 0 {
			w.send(Flow{Protocol: UDP, From: uint16(1000 + step), To: 53}, 1, 40)
		}
	})
	if took > 500 || !strings.HasSuffix(w.verdict, "of UDP to port 53") {
		t.Errorf("%q after %d ms", w.verdict, took)
	}
}

func TestATransferThatHasStalledIsNoticedAtItsSecondRetry(t *testing.T) {
	w := newWire()
	w.run(1090, func(int) { w.send(bulk, 10, 1400) })
	w.drops = func(_ Flow, size int) bool { return size > 1000 }
	if took := w.run(5000, func(step int) {
		switch step {
		case 0:
			w.send(bulk, 10, 1400)
		case 70, 210, 490:
			w.send(bulk, 1, 1400)
		}
	}); took > 450 {
		t.Errorf("%q after %d ms", w.verdict, took)
	}
}

// retry sends one segment after a wait, in which the kernel's counts may have ended.
func (w *wire) retry(wait int) (verdict string) {
	w.verdict = ""
	if wait > 5000 {
		clear(w.sent)
	}
	if wait > 10000 {
		clear(w.heard)
	}
	w.run(wait, func(int) {})
	w.send(bulk, 1, 1400)
	w.run(500, func(int) {})
	return w.verdict
}

func TestAConnectionThatHasBackedOffJudgesEachRouteByOneRetry(t *testing.T) {
	w := newWire()
	w.drops = func(f Flow, _ int) bool { return f == bulk }
	if verdict := w.retry(12000); verdict != "" {
		t.Fatalf("one loss: %q", verdict)
	}
	for _, wait := range []int{24000, 48000, 120000} {
		if verdict := w.retry(wait); !strings.Contains(verdict, "retries of TCP") {
			t.Fatalf("after %d ms: %q", wait, verdict)
		}
		w.Restart()
	}
	for i, lost := range []bool{false, true, false, true} {
		w.drops = func(f Flow, _ int) bool { return lost && f == bulk }
		if verdict := w.retry(12000); verdict != "" {
			t.Fatalf("packet %d after the stall: %q", i, verdict)
		}
	}
	if verdict := w.retry(140000); verdict != "" {
		t.Errorf("a loss too late for a retry: %q", verdict)
	}
}

func TestOnlyDataEndsAStallAsTheRouteChanges(t *testing.T) {
	for name, c := range map[string]struct {
		payload        int
		recounts, ends bool
	}{
		"a retry":                    {payload: 1400, ends: true},
		"a retry, in a fresh count":  {payload: 1400, recounts: true, ends: true},
		"an acknowledgement":         {payload: 0},
		"one with options":           {payload: 12},
		"the same, in a fresh count": {payload: 12, recounts: true},
	} {
		w := newWire()
		w.send(bulk, 1, 100)
		w.drops = func(f Flow, _ int) bool { return f == bulk }
		w.retry(2000)
		if w.Restart(); c.recounts {
			clear(w.heard)
		}
		w.drops = func(Flow, int) bool { return false }
		w.send(bulk, 1, c.payload)
		w.run(500, func(int) {})
		w.drops = func(f Flow, _ int) bool { return f == bulk }
		if verdict := w.retry(3000); (verdict == "") != c.ends {
			t.Errorf("after %s, a loss gives %q", name, verdict)
		}
	}
}

func TestAcknowledgementsDoNotEndAStall(t *testing.T) {
	w := newWire()
	w.drops = func(_ Flow, size int) bool { return size > 600 }
	w.retry(1000)
	w.send(bulk, 1, 0)
	if verdict := w.retry(3000); !strings.Contains(verdict, "retries of TCP") {
		t.Errorf("got %q", verdict)
	}
}

func TestAnHonestRouteIsNot(t *testing.T) {
	for name, condition := range map[string]func(*wire){
		"a far peer":          func(w *wire) { w.oneWay = 300 },
		"a loss of 2%":        func(w *wire) { w.drops = w.atRandom(0.02) },
		"twice what it takes": func(w *wire) { w.rate = 7000 },
		"a peer that is busy": func(w *wire) { w.held = func() int { return w.random.IntN(2) * w.random.IntN(200) } },
		"outages of 60 ms":    func(w *wire) { w.drops = func(Flow, int) bool { return w.tick%1013 < 60 } },
		"a peer that restarts": func(w *wire) {
			w.held = func() int { maps.DeleteFunc(w.heard, func(Flow, Count) bool { return w.tick%3000 < 100 }); return 0 }
		},
		"a peer that is full": func(w *wire) {
			w.report = func(r *Report) { r.Crowded, r.Heard = true, make([]Count, len(r.Heard)) }
		},
	} {
		w := newWire()
		condition(w)
		if took := w.run(60000, w.mixed); w.verdict != "" {
			t.Errorf("%s: %q after %d ms", name, w.verdict, took)
		}
	}
}

func TestAnOutageOfEveryRouteIsBlamedOnNone(t *testing.T) {
	for seed := range uint64(400) {
		w := newWire()
		w.random = rand.New(rand.NewPCG(seed, 0))
		start, length, every := 1000+w.random.IntN(1000), 300+w.random.IntN(1000), 10+w.random.IntN(90)
		w.dark = func() bool { return w.tick > start && w.tick < start+length }
		w.drops = func(Flow, int) bool { return w.dark() }
		if w.run(4000, w.steady(every)); w.verdict != "" {
			t.Errorf("seed %d: %d ms, with a packet every %d: %q", seed, length, every, w.verdict)
		}
	}
}

func TestARouteCannotKeepHidingInOutages(t *testing.T) {
	w := newWire()
	w.run(1000, w.mixed)
	w.dark = func() bool { return true }
	w.drops = func(Flow, int) bool { return w.tick%500 < 400 }
	if took := w.run(10000, w.mixed); took > 3000 {
		t.Errorf("%q after %d ms", w.verdict, took)
	}
}

// A sender that is short of CPU sends in bursts, and its reports come in bunches.
func TestAFloodFromABusyMachineIsCongestion(t *testing.T) {
	for seed := range uint64(200) {
		w := newWire()
		w.random, w.rate = rand.New(rand.NewPCG(seed, 0)), 625
		w.held = func() int { return w.random.IntN(2) * w.random.IntN(40) }
		w.run(1000, w.steady(20))
		owed, wake := 0, 0
		took := w.run(10000, func(step int) {
			if owed++; step >= wake {
				w.send(call, owed, 1200)
				owed, wake = 0, step+w.random.IntN(2)*w.random.IntN(60)
			}
		})
		if w.verdict != "" {
			t.Errorf("seed %d: %q after %d ms", seed, w.verdict, took)
		}
	}
}

func TestLossOnTheOldRouteIsNotHeldAgainstTheNew(t *testing.T) {
	w := newWire()
	w.drops = w.atRandom(0.9)
	w.run(5000, w.mixed)
	w.verdict, w.drops = "", w.atRandom(0)
	w.Restart()
	if w.run(3000, w.mixed); w.verdict != "" || w.vouched == 0 {
		t.Errorf("%q, vouched for %d times", w.verdict, w.vouched)
	}
}

func TestExtraPacketsBuyNoCredit(t *testing.T) {
	w := newWire()
	w.run(1000, w.mixed)
	w.heard[call] = w.heard[call].Plus(Count{Packets: 1e6, Bytes: 208e6})
	w.run(1000, w.mixed)
	w.drops = func(f Flow, _ int) bool { return f == call }
	if took := w.run(5000, w.mixed); took > 600 {
		t.Errorf("%q after %d ms", w.verdict, took)
	}
}

func TestQueriesEndWithTheTraffic(t *testing.T) {
	for _, answered := range []bool{true, false} {
		w := newWire()
		w.report = func(r *Report) { r.Serial += map[bool]uint32{false: 1000}[answered] }
		w.run(500, w.mixed)
		w.run(2000, func(int) {})
		before := w.queries
		clear(w.sent)
		if w.run(30000, func(int) {}); w.queries != before || !w.Deadline().IsZero() || len(w.accounts) > 0 {
			t.Errorf("answered %v: %d more queries, the next at %v", answered, w.queries-before, w.Deadline())
		}
	}
}

func TestAnyReportLeavesBoundedState(t *testing.T) {
	w := newWire()
	w.report = func(r *Report) {
		for i := range r.Heard {
			r.Heard[i] = Count{Packets: w.random.Uint64() >> w.random.IntN(64), Bytes: w.random.Uint64() >> w.random.IntN(64)}
		}
		r.Held = time.Duration(w.random.Int64())
	}
	for range 200 {
		w.verdict = ""
		w.run(100, w.mixed)
	}
	if len(w.open) > maxOpen || slices.ContainsFunc(slices.Collect(maps.Values(w.sums)), func(s sum) bool { return math.IsNaN(s.score) }) {
		t.Errorf("%d open, and %v", len(w.open), w.sums)
	}
}

func FuzzDecode(f *testing.F) {
	q := Query{Serial: 1, Flows: []Flow{call}}
	f.Add(Encode(q))
	f.Add(Encode(q.Answer(Counts{call: {Packets: 1, Bytes: 99}}, time.Millisecond, true)))
	f.Fuzz(func(t *testing.T, body []byte) {
		if q, ok := DecodeQuery(body); ok {
			if r, ok := DecodeReport(Encode(q.Answer(nil, 0, false))); !ok || len(r.Heard) != len(q.Flows) {
				t.Fatalf("%+v is answered with %+v", q, r)
			}
		}
		if r, ok := DecodeReport(body); ok {
			w := newWire()
			w.run(2, w.mixed)
			if v := w.Take(w.now(), r); v.Starved != "" {
				t.Fatalf("one report convicts: %+v", r)
			}
		}
	})
}

func TestQueriesAreEvidenceWhenLittleElseIsSent(t *testing.T) {
	total := 0
	for seed := range uint64(40) {
		w := newWire()
		w.random = rand.New(rand.NewPCG(seed, 0))
		w.run(1000, w.mixed)
		w.drops = w.atRandom(0.3)
		total += w.run(10000, func(step int) {
			if step%100 == 0 {
				w.send(bulk, 1, 1400)
			}
		})
	}
	if mean := total / 40; mean > 1800 { // those ten packets a second would alone take 2.5 s
		t.Errorf("it takes %d ms", mean)
	}
}
