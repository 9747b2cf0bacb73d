package speaker

import (
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

func (l *line) amend(at, name addressing.Domain, terms *Terms) {
	status, _ := l.speakers[at].Neighbour(name)
	status.Terms = terms
	l.speakers[at].Update(status.Neighbour)
	l.pass(0)
}

func TestScopeAndHidingKeepALinkFromACustomer(t *testing.T) {
	for name, c := range map[string]struct {
		neighbour addressing.Domain
		terms     Terms
		want      tipp.State
	}{
		"a hidden link":           {"N1", Terms{Hide: []tipp.Link{{From: "b1", To: "r1"}}}, tipp.Unknown},
		"a hidden domain":         {"N1", Terms{Hide: []tipp.Link{{From: "B1"}}}, tipp.Unknown},
		"another hidden link":     {"N1", Terms{Hide: []tipp.Link{{From: "R1", To: "B2"}}}, tipp.Down},
		"the scope of the domain": {"B1", Terms{Scope: ScopeDomain}, tipp.Unknown},
	} {
		l := newLine(t)
		l.amend("R1", c.neighbour, &c.terms)
		l.set("B1", "R1", false)
		n1 := l.speakers["N1"]
		if got := n1.UpGraph().State(tipp.Link{From: "R1", To: "B1"}); got != c.want || len(n1.Chains()) != 1 || n1.UpGraph().State(tipp.Link{From: "N1", To: "R1"}) != tipp.Up {
			t.Errorf("with %s, the link is %s, and N1 holds %v", name, got, n1.Chains())
		}
		if l.amend("R1", c.neighbour, nil); n1.UpGraph().State(tipp.Link{From: "R1", To: "B1"}) != tipp.Down {
			t.Errorf("without %s, N1 still does not hear", name)
		}
	}
}

func TestNarrowerTermsTakeAPrefixAwayAfterItsGrace(t *testing.T) {
	for neighbour, terms := range map[addressing.Domain]Terms{"N1": {Upstreams: addressing.Path{"B2"}}, "B1": {ExposeTo: addressing.Path{"N2"}}} {
		l := newLine(t)
		terms.Lapses = l.now.Add(time.Minute)
		l.amend("R1", neighbour, &terms)
		if chains := l.speakers["N1"].Chains(); len(chains) != 1 || !chains[0].Expires.Equal(terms.Lapses) {
			t.Errorf("in the grace period N1 holds %v", chains)
		}
		l.pass(time.Minute)
		if status, _ := l.speakers["R1"].Neighbour("N1"); len(l.speakers["N1"].Chains())+len(status.Granted) != 0 {
			t.Errorf("after it N1 holds %v, and is granted %v", l.speakers["N1"].Chains(), status.Granted)
		}
	}
}

func TestADrainReachesTheCustomersFromEitherEnd(t *testing.T) {
	for _, ends := range [][2]addressing.Domain{{"B1", "R1"}, {"R1", "B1"}} {
		l := newLine(t)
		for _, draining := range []bool{true, false} {
			l.amend(ends[0], ends[1], &Terms{Draining: draining})
			if hops := l.speakers["N1"].Chains()[0].Hops; hops[1].Draining != draining || hops[2].Draining {
				t.Errorf("%s drains (%t), and N1 has %+v", ends[0], draining, hops)
			}
		}
	}
}

func TestAResumedSessionKeepsWhatTheLastOneSaid(t *testing.T) {
	l := newLine(t)
	n1 := l.speakers["N1"]
	n1.Resume(l.now, "R1")
	if out := n1.Flush(l.now); out.View || out.Forwarding {
		t.Errorf("got %+v", out)
	}
	// The provider's new session has news.
	l.speakers["R1"].SessionDown(l.now, "B1")
	l.speakers["B1"].SessionDown(l.now, "R1")
	l.speakers["R1"].Resume(l.now, "N1")
	n1.Resume(l.now, "R1")
	if l.pass(0); n1.UpGraph().State(tipp.Link{From: "R1", To: "B1"}) != tipp.Down || n1.UpGraph().State(tipp.Link{From: "N1", To: "R1"}) != tipp.Up {
		t.Errorf("N1 has %+v", n1.UpGraph())
	}
}
