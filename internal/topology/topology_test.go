package topology

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/internal/textfile"
)

func TestTheExample(t *testing.T) {
	top, err := Load("")
	if err != nil {
		t.Fatal(err)
	}
	kinds := map[Kind]int{}
	for _, l := range top.Links {
		kinds[l.Kind]++
	}
	if kinds[Core] != 6 || kinds[Transit] != 8 || kinds[Peering] != 1 || kinds[LAN] != 2 || top.CorePrefixes()["B2"].String() != "3fff:2::/32" {
		t.Errorf("got %v and %v", kinds, top.CorePrefixes())
	}
}

func TestNamesAndLinks(t *testing.T) {
	top, err := Parse("f", []byte(`
domains:
  010: {core: true}

  Left: {providers: ["010"], peers: [1e3]}
  1e3:
    providers:
      - 010
    peers: [LEFT]
hosts:
  Bob: {domain: left}
links:
  - {between: [left, 010], delay: 5ms, loss: 0.5%, mtu: 1280, rate: 10Mbit, cost: 0}
`))
	if err != nil {
		t.Fatal(err)
	}
	l := top.Links[1]
	if len(top.Links) != 4 || top.Hosts[0].Domain != "Left" || l.Between[0] != "010" || l.Delay != 5*time.Millisecond || l.Loss != 0.005 || l.MTU != 1280 || l.Rate != 1e7 || *l.Cost != 0 {
		t.Errorf("got %+v", top)
	}
}

func TestMistakesNameTheLineAndTheFix(t *testing.T) {
	const head = "domains:\n  B1: {core: true}\n  R1: {providers: [B1]}\n"
	var deep strings.Builder
	for i := 2; i < 19; i++ {
		fmt.Fprintf(&deep, "  R%d: {providers: [R%d]}\n", i, i-1)
	}
	for tail, want := range map[string]string{
		"  N1: {providers: [R7]}":                        `line 4: domain N1: provider "R7" is not defined; did you mean "R1"?`,
		"\tN1: {providers: [R1]}":                        "line 4: a tab in the indentation",
		"  r1: {providers: [B1]}":                        `line 4: duplicate key "r1", first used on line 3`,
		"  N1: {providers: [R1], providers: [B1]}":       `line 4: duplicate key "providers"`,
		"  N1: {provider: [R1]}":                         `line 4: unknown key "provider" in N1; did you mean "providers"?`,
		"  N1: {providers: R1}":                          "line 4: providers needs a list",
		"  N1: {providers: [R1}":                         "line 4: ",
		"  N1:":                                          `line 4: domain N1 must have either "core: true" or providers`,
		"  N1: {core: true, providers: [B1]}":            "line 4: domain N1 must have either",
		"  N1: {core: yes}":                              "line 4: core: \"yes\" is not valid; use true or false",
		"  N 1: {core: true}":                            `line 4: domains: name "N 1" is not valid`,
		"  N1: {providers: [N1]}":                        "line 4: domain N1 is its own provider",
		"  N1: {providers: [R1, r1]}":                    "line 4: domain N1 lists the provider R1 twice",
		"  N1: {providers: [R1], peers: [R1]}":           "line 4: N1 and R1 are both peers, and provider and customer",
		"  N1: {providers: [R1], peers: [B1]}":           "line 4: domain N1 peers with B1, but",
		"  X: {providers: [Y]}\n  Y: {providers: [X]}":   "line 5: a provider cycle: X buys from Y buys from X",
		"  nrls1: {core: true}":                          "line 4: nrls1 is the name of one of the lab's name servers",
		"  N1: &a {core: true}":                          "line 4: N1 uses a YAML anchor",
		"  N1: " + strings.Repeat("[", 5000):             "line 4: values are nested deeper",
		deep.String():                                    "line 19: domain R17 would get a /100",
		"hosts:\n  bob: {domain: N9}":                    `line 5: host bob: domain "N9" is not defined; add it under domains`,
		"hosts:\n  bob: {}":                              `line 5: bob lacks the key "domain"`,
		"hosts:\n  r1: {domain: R1}":                     "line 5: r1 is also the domain on line 3",
		"zone: a..b":                                     "line 4: zone: \"a..b\" is not a DNS name",
		"---\nzone: a":                                   "line 5: a second document",
		"links:\n- {between: [R1]}":                      "line 5: between has 1 names",
		"links:\n- {between: [R1, B7]}":                  `line 5: the link to R1: domain "B7" is not defined`,
		"links:\n- {between: [R1, R1]}":                  "line 5: R1 and R1 have no link",
		"links:\n- {between: [R1, B1], delay: 5}":        "line 5: delay: \"5\" is not valid; use a time with its unit",
		"links:\n- {between: [R1, B1], delay: -1s}":      "line 5: delay is -1s; use 0s to 500ms",
		"links:\n- {between: [R1, B1], loss: 0.5}":       "line 5: loss: \"0.5\" is not valid; use a percentage",
		"links:\n- {between: [R1, B1], mtu: 1000}":       "line 5: mtu is 1000; use 1280 to 9000",
		"links:\n- {between: [R1, B1], rate: fast}":      "line 5: rate: \"fast\" is not valid",
		"links:\n- {between: [R1, B1], queue: red}":      "line 5: queue: \"red\" is not valid; use fair or plain",
		"links:\n- {between: [R1, B1], queue: plain}":    "line 5: a link with no rate has no queue",
		"links:\n- between: [R1,B1]\n- between: [B1,R1]": "line 6: the link between B1 and R1 is also described on line 5",
	} {
		if _, err := Parse("f", []byte(head+tail+"\n")); err == nil || !strings.HasPrefix(err.Error(), "f, "+want) {
			t.Errorf("%.60q:\n got %v\nwant %s", tail, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(example)
	f.Add([]byte(withRouters))
	f.Add(Generate(1, 8))
	f.Fuzz(func(t *testing.T, data []byte) {
		text, err := textfile.Normalize("f", data)
		if err == nil {
			_, err = Parse("f", text)
		}
		if err != nil && !strings.HasPrefix(err.Error(), "f, line ") {
			t.Fatalf("no line in %v", err)
		}
	})
}
