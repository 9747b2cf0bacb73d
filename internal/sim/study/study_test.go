package study

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"math"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"testing"

	"github.com/nira/nira/internal/sim/graph"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/topology"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func file(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	testbed.Write(t, path, text)
	return path
}

func generated(t *testing.T, domains int) string {
	var text strings.Builder
	if err := graph.Generate(&text, 1, domains); err != nil {
		t.Fatal(err)
	}
	return file(t, text.String())
}

func open(_ *testing.T, path string, o Options) *Study {
	o.Progress = func(string, float64) {}
	return must(Open(path, o))
}

func run(t *testing.T, s *Study) *Study {
	t.Helper()
	if err := s.Run(t.Context()); err != nil {
		t.Fatal(err)
	}
	return s
}

func reportOn(t *testing.T, s *Study) Report { return must(run(t, s).Report(t.Context())) }

func TestTheExample(t *testing.T) {
	s := run(t, open(t, file(t, topology.Small), Options{Runs: 2}))
	var dump bytes.Buffer
	if err := s.Dump(&dump); err != nil {
		t.Fatal(err)
	}
	testbed.Contains(t, dump.String(), `{"domain":"B2","segments":[{"prefix":"3fff:2::/32","path":["B2"],"peering":false}]}`+"\n",
		`{"prefix":"3fff:1:2100::/40","path":["B1","R2","N1"],"peering":false}`, `"path":["R2","N1"],"peering":true,"peer":"R3"}`)
	e := must(s.Explain(t.Context(), must(s.Find("n3"))[0]))
	if got := fmt.Sprint(e.Weak, len(e.Segments), e.UpGraph); got != "{[{N3 R3}] [R3]} 3 [{{N3 R3} false 3} {{R3 B1} false 1} {{R3 B2} false 1} {{R3 R2} true 1}]" {
		t.Errorf("got %s", got)
	}
	r := must(s.Report(t.Context()))
	// R1 and R2 have one global prefix, and the rest two. N1 survives any link, but not B1.
	if got := fmt.Sprint(r.Domains, r.Addressed, r.SurviveAnyLink, r.SurviveAnyDomain, r.GlobalPrefixes.Sum, r.AllPrefixes.Sum, r.GlobalPrefixes.Median); got != "7 5 2 1 8 12 2" {
		t.Errorf("got %s", got)
	}
	// News of a failure goes down one link here, so it takes one link's delay.
	if c := r.Failures.Convergence; c.Failures == 0 || c.MeanMS < 10 || c.MaxMS > 110 {
		t.Errorf("got %+v", c)
	}
	if r.Cost.Budgeted != r.Cost.EveryChain || math.Abs(r.Cost.Budgeted.Peering-0.4) > 0.02 { // 4 pairs of the 10
		t.Errorf("got %+v", r.Cost)
	}
}

func TestASeedDecidesAll(t *testing.T) {
	path := generated(t, 400)
	text := func(seed uint64) string {
		return string(must(json.Marshal(reportOn(t, open(t, path, Options{Seed: seed, Runs: 2})))))
	}
	if first := text(1); first != text(1) || first == text(2) {
		t.Error("a seed must give one result, and another seed another")
	}
}

func TestABudgetBoundsStateAndKeepsDiversity(t *testing.T) {
	r := reportOn(t, open(t, generated(t, 3000), Options{Budget: 4, Runs: 1}))
	if r.GlobalPrefixes.Max != 4 || r.EveryChain.GlobalPrefixes.Max < 20 || r.Addressed != r.Domains-r.Core {
		t.Errorf("got %d, %d and %d", r.GlobalPrefixes.Max, r.EveryChain.GlobalPrefixes.Max, r.Addressed)
	}
	if r.SurviveAnyLink != r.EveryChain.SurviveAnyLink || r.Roomy != r.EveryChain.Roomy {
		t.Errorf("%d of %d survive, and %d of %d have room", r.SurviveAnyLink, r.EveryChain.SurviveAnyLink, r.Roomy, r.EveryChain.Roomy)
	}
	if c := r.Cost; c.Budgeted.Links <= c.EveryChain.Links || c.Kept >= 1 || c.Kept == 0 {
		t.Errorf("got %+v", c)
	}
	for name, chart := range r.Plots() {
		if svg := chart.SVG(); xml.Unmarshal(svg, new(any)) != nil || bytes.Contains(svg, []byte("NaN")) || bytes.Contains(svg, []byte("Inf")) || len(chart.Series[0].Points) == 0 {
			t.Errorf("%s is not a plot:\n%s", name, svg)
		}
	}
}

// Both sides of the comparison must agree where a budget costs nothing.
func TestRoutesAreCountedAsTheyAreHeld(t *testing.T) {
	s := run(t, open(t, generated(t, 150), Options{Budget: All}))
	from, to := s.graph.Climber(), s.graph.Climber()
	for a := range s.graph.Domains {
		for b := range a {
			if held, possible := heldRoutes(s.network.Speaker(a).Chains(), s.network.Speaker(b).Chains()), s.possibleRoutes(from, to, a, b); held != possible {
				t.Fatalf("%d to %d: %v are held, and %v counted", a, b, held, possible)
			}
		}
	}
}

func TestOneDomainGetsWhatItDoesInTheWhole(t *testing.T) {
	path := generated(t, 600)
	whole, part := run(t, open(t, path, Options{})), open(t, path, Options{})
	for as := 590; as <= 600; as++ {
		domains := must(part.Find(fmt.Sprint("AS", as), strconv.Itoa(as-300)))
		if a, b := must(whole.Explain(t.Context(), domains[0])), must(part.Explain(t.Context(), domains[0])); !reflect.DeepEqual(a, b) {
			t.Fatalf("in the whole: %+v\nalone: %+v", a, b)
		}
		text := must(part.Extract(t.Context(), domains))
		if top, err := topology.Parse("extracted", []byte(text)); err != nil || len(top.Hosts) != 2 {
			t.Fatalf("%v in:\n%s", err, text)
		}
	}
}

// ladder has two domains on each level, which buy from both above.
func ladder(levels int) string {
	text := "# inferred clique: 2 3\n"
	for as := 4; as < 2*levels+2; as++ {
		text += fmt.Sprintf("%d|%d|-1\n%d|%[2]d|-1\n", as&^1-2, as, as&^1-1)
	}
	return text
}

func TestWhatCannotBeHeldIsReported(t *testing.T) {
	path := file(t, ladder(18)+"100|101|-1\n")
	for _, budget := range []Budget{2, All} {
		r := reportOn(t, open(t, path, Options{Budget: budget}))
		// Slots of 4 bits take a /32 to a /96 in 16 steps.
		if got := fmt.Sprint(r.Addressed, r.Unreachable, r.TooDeep, r.PastLimit); got != "32 2 [36 37] 262144" || (r.OnlyCounted != "") != (budget == All) {
			t.Errorf("budget %s: got %s, %q", budget, got, r.OnlyCounted)
		}
	}
	if r := reportOn(t, open(t, file(t, ladder(100)), Options{Budget: All})); r.PastLimit != 1<<53 {
		t.Errorf("2^100 chains are counted as %d", r.PastLimit)
	}
	s := open(t, path, Options{Memory: 1e6})
	testbed.Contains(t, fmt.Sprint(s.Run(t.Context())), "needs about", "--memory allows 1 MB")
	s.Memory = 0
	_, err := s.Extract(t.Context(), must(s.Find("101")))
	testbed.Contains(t, fmt.Sprint(err), "101 cannot be in a lab", "no chain of providers")
}

func TestSetUpIsAsThePaperSays(t *testing.T) {
	for _, s := range setUp() {
		switch {
		case math.Abs(s.chances.within(math.MaxInt64)-1) > 1e-7:
			t.Errorf("%s: the chances do not add up", s.Rule)
		case s.Rule == "paper" && (math.Abs(s.WithinOne-0.8*0.99) > 1e-6 || s.WithinThree < 0.98 || s.P9999 < 3000):
			t.Errorf("got %+v", s)
		case s.Rule != "paper" && s.P9999 > 1000:
			t.Errorf("%s has a tail of %g ms", s.Rule, s.P9999)
		}
	}
}
