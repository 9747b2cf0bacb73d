package topology

import (
	"strings"
	"testing"
	"time"
)

const withRouters = `domains:
  B1: {core: true}
  N1: {providers: [R2]}
  R2:
    providers: [B1]
    routers:
      links: [[a, b], [B, c, d], [a, c]]
      borders: {B1: a, n1: B}
hosts:
  bob: {domain: R2}
links:
  - {between: [r2.C, R2.a], one_way: true, delay: 5ms, properties: {risk: 2}}
`

func TestRouters(t *testing.T) {
	for edit, lan := range map[[2]string]string{{}: "a", {"n1: B}", "n1: B, bob: D}"}: "d", {"      borders", "      lan: C\n      borders"}: "c"} {
		top, err := Parse("f", []byte(strings.Replace(withRouters, edit[0], edit[1], 1)))
		if err != nil {
			t.Fatal(err)
		}
		r := top.Domains[2].Routers
		if r.Names.Join("") != "abcd" || r.Facing("N1") != "b" || string(r.Facing("bob")) != lan || string(r.Facing("nrls1")) != lan || len(top.Links) != 3 {
			t.Errorf("%q: got %+v", edit, r)
		} else if l := r.Wires[2]; l.Between[0] != "c" || !l.OneWay || l.Delay != 5*time.Millisecond || l.MTU != 1500 || l.Properties["risk"] != "2" {
			t.Errorf("got %+v", l)
		}
	}
}

func TestMistakesInRouters(t *testing.T) {
	for _, c := range [][3]string{
		{", n1: B", "", `line 8: domain R2 has no router for its neighbour N1; add one to borders, as in "N1: a"`},
		{"n1: B", "n1: e", `line 8: domain R2 has no router "e"; use one of a, b, c, d`},
		{"n1: B", "n2: B", `line 8: n2 is not a neighbour or a host of R2; did you mean "N1"?`},
		{"n1: B", "n1: [a, b]", "line 8: n1 needs a single value"},
		{"n1: B}", "n1: B, bob: a}\n      lan: b", "line 8: domain R2 has its LAN on b, so bob cannot be on a"},
		{"[a, b], ", "[a], ", "line 7: domain R2: this link has 1 routers"},
		{"[a, b], ", "[a, A], ", "line 7: domain R2: the router A is on this link twice"},
		{"[a, b], ", "[a, b], [b, a], ", "line 7: domain R2: the link between b and a is also on line 7"},
		{"[a, b], ", "[a, net1], ", "line 7: domain R2: names like net1 are kept"},
		{"[a, b], ", "[a, " + strings.Repeat("b", 61) + "], ", "line 7: the name R2.bbb"},
		{"[a, b], ", "[a, e], ", "line 7: domain R2: a cannot reach B"},
		{"[[a, b], [B, c, d], [a, c]]", "[]", "line 7: domain R2 has 0 links"},
		{"    routers:", "    transit: [[B1, B1]]\n    routers:", "line 6: domain R2 has routers, and only a domain of one router can offer transit"},
		{"r2.C,", "R2.d,", "line 12: domain R2 has no link between just d and a"},
		{"r2.C,", "R7.c,", `line 12: the link to R7.c: domain "R7" is not defined`},
		{"r2.C,", "B1.c,", "line 12: domain B1 has no routers"},
		{"r2.C,", "B1,", "line 12: a link joins either routers of one domain, or two domains"},
		{"r2.C,", "R2.c.d,", `line 12: between: name "c.d" is not valid`},
		{"r2.C, R2.a", "B1, R2", "line 12: only a link between routers has one_way or properties"},
		{"r2.C, R2.a", "R2.b, R2.c, R2.d", "line 12: only a link between two routers can be one way"},
		{"delay: 5ms", "count: 2", "line 12: a link between routers has no queue, tags, count or upstreams"},
		{"risk: 2", "Risk: 2", `line 12: "Risk" is not a property's name`},
		{"2}}\n", "2}}\n  - between: [R2.a, R2.c]\n", "line 13: this link is also described on line 12"},
	} {
		if _, err := Parse("f", []byte(strings.Replace(withRouters, c[0], c[1], 1))); err == nil || !strings.HasPrefix(err.Error(), "f, "+c[2]) {
			t.Errorf("%.60q:\n got %v\nwant %s", c[1], err, c[2])
		}
	}
}
