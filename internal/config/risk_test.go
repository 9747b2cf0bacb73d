package config

import (
	"fmt"
	"maps"
	"strings"
	"testing"

	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/textfile"
)

func TestRisksAndGammasAreCheckedOnTheirLines(t *testing.T) {
	decode := func(text string) (*Policy, error) {
		doc, err := textfile.Parse("policy.yaml", []byte(text))
		if err != nil {
			return nil, err
		}
		return DecodePolicy(doc)
	}
	many := "profiles:\nrisks:\n"
	for i := range maxOverrides + 1 {
		many += fmt.Sprintf("  D%d: 1\n", i)
	}
	const profile = "profiles:\n  a:\n    verified: true\n    gamma: "
	for text, want := range map[string]string{
		profile + "1.5":               "line 4: gamma is 1.5; use 0 to 1",
		profile + "NaN":               "line 4: gamma is NaN",
		profile + "0,5":               "line 4: gamma: \"0,5\" is not valid",
		"risks:\n  R1: 1\n  R2: -1":   "line 3: R2: \"-1\" is not valid",
		"risks:\n  R1: 1000001":       "line 2: R1: \"1000001\" is not valid",
		"risks:\n  R1:":               "line 2: R1 needs a single value",
		"risks:\n  R1: 1\n  r1: 2":    "line 3: duplicate key",
		"risks:\n  R1: 1\n  a.b/c: 2": "line 3: risks: ",
		"risks: [R1]":                 "line 1: risks needs keys and values",
		"{}":                          `line 1: the file lacks the key "profiles"`,
		many:                          "line 2: there are 1025 risks; the limit is 1024",
	} {
		if _, err := decode(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s\ngave %v, and not %q", text, err, want)
		}
	}
	if p, err := decode("risks: {R2: 10, 010: 0}"); err != nil || !maps.Equal(p.Overrides(), choice.Risks{"r2": 10, "010": 0}) {
		t.Errorf("got %+v, %v", p, err)
	}
}
