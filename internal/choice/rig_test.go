package choice

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

const (
	peering = "N1 R2 R3 N3"
	viaR1   = "N1 R1 B1 R3 N3"
)

func end(host, n, priority int, chain, peer string) End {
	e := End{Addr: netip.MustParseAddr(fmt.Sprintf("3fff:%d::%d", host, n)), Priority: priority}
	for name := range strings.SplitSeq(chain, "/") {
		e.Path = append(e.Path, addressing.Domain(name))
	}
	e.Peer = addressing.Domain(peer)
	return e
}

func example(down ...tipp.Link) []Route {
	return Combine(
		[]End{end(1, 1, 20, "B1/R1/N1", ""), end(1, 2, 20, "B1/R2/N1", ""), end(1, 3, 10, "R2/N1", "R3")},
		[]End{end(2, 1, 20, "B1/R3/N3", ""), end(2, 2, 20, "B2/R3/N3", ""), end(2, 3, 10, "R3/N3", "R2")}, down)
}

// rig is a Chooser on a virtual clock, in steps of 100 µs.
type rig struct {
	Chooser
	now      time.Time
	rtt      func(path string) time.Duration // zero loses the packet
	answers  []answer
	deadline time.Time
	probes   int
	switches []Switch
	frozen   bool // the process is not running
}

type answer struct {
	pair      Pair
	sent, due time.Time
}

func newRig(routes []Route) *rig {
	r := &rig{now: time.Unix(1000, 0)}
	r.fail("nothing")
	r.SetRoutes(routes)
	r.Check(r.now)
	r.run(time.Second, false)
	r.switches, r.probes = nil, 0
	return r
}

func (r *rig) fail(domain string) {
	r.rtt = func(path string) time.Duration {
		if strings.Contains(path, domain) {
			return 0
		}
		return time.Millisecond
	}
}

func (r *rig) send(pair Pair) {
	if rtt := r.rtt(r.byPair[pair].Path.Join(" ")); rtt > 0 {
		r.answers = append(r.answers, answer{pair, r.now, r.now.Add(rtt)})
	}
}

// run returns the longest time without an answer on the active route. Traffic is 1 kHz.
func (r *rig) run(d time.Duration, traffic bool) (longest time.Duration) {
	heard := r.now
	for tick := range d / (100 * time.Microsecond) {
		if r.now = r.now.Add(100 * time.Microsecond); r.frozen {
			continue
		}
		event := tick == 0
		r.answers = slices.DeleteFunc(r.answers, func(a answer) bool {
			if a.due.After(r.now) {
				return false
			}
			if r.Answered(r.now, a.pair, a.sent); r.byPair[a.pair] == r.active {
				heard = r.now
			}
			event = true
			return true
		})
		if route, ok := r.Active(); traffic && ok && tick%10 == 0 {
			r.Sent(r.now)
			r.send(route.Pair())
			event = true
		}
		if event || !r.deadline.IsZero() && !r.deadline.After(r.now) {
			r.step()
		}
		longest = max(longest, r.now.Sub(heard))
	}
	return longest
}

func (r *rig) step() {
	out := r.Step(r.now)
	if r.deadline = out.Deadline; !r.deadline.IsZero() && !r.deadline.After(r.now) {
		panic("a deadline that has passed would spin the daemon")
	}
	for _, pair := range out.Probes {
		r.probes++
		r.send(pair)
	}
	if out.Switch != nil {
		r.switches = append(r.switches, *out.Switch)
	}
}

func (r *rig) expect(t *testing.T, want ...string) {
	t.Helper()
	var got []string
	for _, s := range r.switches {
		got = append(got, fmt.Sprintf("%s: %s", s.Cause, s.To.Path.Join(" ")))
	}
	if r.switches = nil; !slices.Equal(got, want) {
		t.Fatalf("the switches are %q, want %q", got, want)
	}
}
