package choice

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/tipp"
)

func TestEachDomainThatARouteCrossesAddsItsRiskOnce(t *testing.T) {
	src, dst := end(1, 1, 20, "B1/R2/N1", ""), end(2, 1, 20, "B1/R2/N2", "")
	src.Hops = []tipp.Hop{{Risk: 1000}, {Risk: 100}, {Risk: 10}}
	for _, c := range []struct {
		what      string
		far       []tipp.Hop
		overrides Risks
		want      uint64
	}{
		{"as declared", []tipp.Hop{{Risk: 1000}, {Risk: 100}, {Risk: 1}}, nil, 111},
		{"with the turn understated", []tipp.Hop{{}, {Risk: 5}, {Risk: 1}}, nil, 111},
		{"with overrides", []tipp.Hop{{}, {Risk: 100}, {Risk: 1}}, Risks{"r2": 0, "n2": 7, "b1": 9000}, 17},
		{"to a name with no agent", nil, Risks{"n2": 7}, 117},
	} {
		dst.Hops = c.far
		for _, ends := range [][]End{{src, dst}, {dst, src}} {
			if got := c.overrides.Apply(Combine(ends[:1], ends[1:], nil))[0].Risk; got != c.want {
				t.Errorf("%s, from %s: got %d, want %d", c.what, ends[0].Path, got, c.want)
			}
		}
	}
}

func TestGammaWeighsCostAgainstRisk(t *testing.T) {
	through := func(n, priority int, provider string, cost, risk uint32) End {
		e := end(1, n, priority, "B1/"+provider+"/N1", "")
		e.Hops = []tipp.Hop{{}, {Risk: risk}, {Cost: cost}}
		return e
	}
	own := []End{through(1, 20, "Cheap", 1, 10), through(2, 20, "Safe", 10, 1), through(3, 20, "Fair", 4, 4), through(4, 10, "Usual", math.MaxUint32, math.MaxUint32)}
	for _, c := range []struct {
		policy    Policy
		want, why string
	}{
		{nil, "Usual", "this host prefers it"},
		{Policy{{Source: "p", Gamma: new(1.0)}}, "Cheap", "gamma of 1 in p"},
		{Policy{{Source: "p", Gamma: new(0.0)}}, "Safe", "gamma of 0 in p"},
		{Policy{{Gamma: new(0.5)}}, "Fair", "least cost and risk"},
		{Policy{{Gamma: new(0.66)}}, "Fair", "least cost and risk"},
		{Policy{{Gamma: new(0.67)}}, "Cheap", "least cost and risk"},
		{Policy{{Gamma: new(0.0), Order: []Metric{Cost}}}, "Safe", "least cost and risk"},
		{Policy{{Gamma: new(0.0)}, {Gamma: new(1.0)}}, "Safe", "gamma of 0"},
	} {
		r := newRig(Combine(own, []End{end(2, 1, 20, "B1/N3", "")}, nil))
		r.SetPolicy(c.policy)
		r.run(time.Second, true)
		if got := r.active.Path[1]; string(got) != c.want || !strings.Contains(r.Why(), c.why) {
			t.Errorf("got %s, since %s; want %s, since %s", got, r.Why(), c.want, c.why)
		}
	}
}

func TestGammaIsFromZeroToOne(t *testing.T) {
	for _, gamma := range []float64{-0.01, 1.01, math.NaN(), math.Inf(1)} {
		if (Rule{Gamma: &gamma}).Validate() == nil {
			t.Errorf("%v is taken", gamma)
		}
	}
}
