package speaker

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

// split is a small internet in which each neighbour of R2 is on one of its routers.
type split struct {
	t        interface{ Fatal(...any) }
	now      time.Time
	speakers map[addressing.Domain]*Speaker // with R2's routers
	borders  map[addressing.Domain]addressing.Domain
	cutOff   addressing.Domain // a router
}

// Each is a provider and its customer, but for the last.
var splitLinks = [][2]addressing.Domain{{"B1", "R1"}, {"R1", "R2"}, {"B1", "R2"}, {"B2", "R2"}, {"R2", "N1"}, {"R2", "N2"}, {"R2", "R3"}}

func newSplit(t interface{ Fatal(...any) }, borders map[addressing.Domain]addressing.Domain) *split {
	s := &split{t: t, now: epoch, borders: borders, speakers: map[addressing.Domain]*Speaker{"B1": domain("B1", "3fff:1::/32"), "B2": domain("B2", "3fff:2::/32")}}
	for _, name := range []addressing.Domain{"R1", "R3", "N1", "N2"} {
		s.speakers[name] = domain(name, "")
	}
	for _, router := range borders {
		s.speakers[router] = domain("R2", "")
	}
	for i, l := range splitLinks {
		below, above := Neighbour{Name: l[1], Relationship: tipp.Customer, Slot: uint32(1 + i), Cost: uint32(i)}, Neighbour{Name: l[0], Relationship: tipp.Provider}
		if l[1] == "R3" {
			below.Relationship, below.Slot, above.Relationship = tipp.Peer, 0, tipp.Peer
		}
		_, _ = s.end(l[0], l[1]).Add(below, Memory{}), s.end(l[1], l[0]).Add(above, Memory{})
	}
	for _, l := range splitLinks {
		s.set(l, true)
	}
	return s
}

func (s *split) end(own, other addressing.Domain) *Speaker {
	if own == "R2" {
		own = s.borders[other]
	}
	return s.speakers[own]
}

func (s *split) set(l [2]addressing.Domain, up bool) {
	change := map[bool]func(*Speaker, time.Time, addressing.Domain){true: (*Speaker).SessionUp, false: (*Speaker).SessionDown}[up]
	change(s.end(l[0], l[1]), s.now, l[1])
	change(s.end(l[1], l[0]), s.now, l[0])
	s.settle()
}

func (s *split) settle() {
	for range 12 {
		s.now = s.now.Add(time.Second)
		for _, name := range slices.Sorted(maps.Keys(s.speakers)) {
			from := s.speakers[name]
			for _, e := range from.Flush(s.now).Messages {
				if err := s.end(e.To, from.config.Domain).Receive(from.config.Domain, e.Message); err != nil {
					s.t.Fatal(err)
				}
			}
			for neighbour, router := range s.borders {
				if from.config.Domain != "R2" || router == name {
					continue
				} else if err := from.Mirror(neighbour, s.speakers[router].Share(neighbour), router != s.cutOff && name != s.cutOff); err != nil {
					s.t.Fatal(err)
				}
			}
		}
	}
}

// knows lists a domain's chains, with their states.
func (s *split) knows(name addressing.Domain) string {
	var lines []string
	for _, c := range s.speakers[name].Chains() {
		cost, _, _ := tipp.Total(c.Hops)
		lines = append(lines, fmt.Sprint(c.Prefix, " ", c.Path.Join("/"), " ", cost, " ", s.speakers[name].UpGraph().SegmentState(c.Segment)))
	}
	return strings.Join(lines, "\n")
}

func TestSeveralRoutersLookLikeOne(t *testing.T) {
	_, _ = flag.Set("rapid.seed", "6472"), flag.Set("rapid.nofailfile", "true")
	rapid.Check(t, func(t *rapid.T) {
		one, several := map[addressing.Domain]addressing.Domain{}, map[addressing.Domain]addressing.Domain{}
		for _, name := range []addressing.Domain{"R1", "B1", "B2", "N1", "N2", "R3"} {
			one[name], several[name] = "a", rapid.SampledFrom([]addressing.Domain{"a", "b", "c"}).Draw(t, string(name))
		}
		want, got, down := newSplit(t, one), newSplit(t, several), map[int]bool{}
		for _, i := range rapid.SliceOfN(rapid.IntRange(0, len(splitLinks)-1), 1, 8).Draw(t, "changes") {
			want.set(splitLinks[i], down[i])
			got.set(splitLinks[i], down[i])
			down[i] = !down[i]
			for _, pair := range [][2]addressing.Domain{{"N1", "N1"}, {"N2", "N2"}, {"a", several["N1"]}, {"a", several["B1"]}} {
				if a, b := want.knows(pair[0]), got.knows(pair[1]); a != b || strings.Count(a, "\n") != 3 {
					t.Fatalf("%s knows\n%s\nand with one router\n%s", pair[1], b, a)
				}
			}
		}
	})
}

func TestALostRouterTakesItsLinksDownAndRenumbersNobody(t *testing.T) {
	s := newSplit(t, map[addressing.Domain]addressing.Domain{"R1": "a", "B1": "a", "B2": "c", "R3": "c", "N1": "b", "N2": "b"})
	before := s.knows("N1")
	s.cutOff = "c"
	s.settle()
	want := strings.NewReplacer("B2/R2/N1 7 up", "B2/R2/N1 7 down", " R2/N1 10 up", " R2/N1 10 down").Replace(before)
	if got := s.knows("N1"); got != want || strings.Count(got, "down") != 2 {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestARouterSpeaksOnlyOfTheNeighbourThatItNames(t *testing.T) {
	s := newSplit(t, map[addressing.Domain]addressing.Domain{"R1": "a", "B1": "a", "B2": "a", "R3": "a", "N1": "a", "N2": "b"})
	a, b := s.speakers["a"], s.speakers["b"]
	for why, err := range map[string]error{
		"another name":       b.Mirror("B1", a.Share("B2"), true),
		"another's chain":    b.Mirror("B1", []byte(strings.Replace(string(a.Share("B2")), `"name":"B2"`, `"name":"B1"`, 1)), true),
		"another's prefixes": b.Mirror("N1", []byte(strings.Replace(string(a.Share("N1")), `"slot":5`, `"slot":9`, 1)), true),
		"our own neighbour":  b.Mirror("N2", b.Share("N2"), true),
	} {
		if err == nil {
			t.Errorf("%s is accepted", why)
		}
	}
}

func FuzzMirror(f *testing.F) {
	s := newSplit(f, map[addressing.Domain]addressing.Domain{"R1": "a", "B1": "a", "B2": "a", "R3": "a", "N1": "a", "N2": "a"})
	for _, name := range []addressing.Domain{"R1", "R3", "N1"} {
		f.Add(string(name), s.speakers["a"].Share(name))
	}
	f.Fuzz(func(t *testing.T, name string, body []byte) {
		r2 := domain("R2", "")
		if r2.Mirror(addressing.Domain(name), body, true) == nil {
			r2.Flush(epoch)
		}
		for _, c := range r2.Chains() {
			if err := c.Validate(); err != nil {
				t.Error(err)
			}
		}
	})
}
