package session

import (
	"bytes"
	"strings"
	"testing"

	"github.com/nira/nira/internal/choice"
)

const sample = `{"name": "bob.nira.test", "boot": 1, "serial": 2, "down": [{"from": "N1", "to": "R1"}],
"addresses": [{"address": "3fff:1::1:1", "prefix": "3fff:1::/64", "path": ["B1"], "hops": [{"mtu": 1500}], "priority": 20}],
"terms": [{"avoid": {"domains": ["R2"]}}], "channels": [{"number": 2}, {"number": 4, "rule": {"order": ["loss"]}}]}`

func TestAStateIsChecked(t *testing.T) {
	if _, err := decodeState(strings.NewReader(sample), 2); err != nil {
		t.Fatal(err)
	}
	for want, edit := range map[string][2]string{
		"not the sender's to open": {`"number": 4`, `"number": 3`},
		"not a plain address":      {"3fff:1::1:1", "3fff:1::1:2"},
		"1 domains and 0 hops":     {`[{"mtu": 1500}]`, "[]"},
		"is not valid":             {`"R2"`, `"R2\n"`},
		"use latency":              {"loss", "luck"},
		"unexpected EOF":           {`"boot"`, strings.Repeat(" ", maxState) + `"boot"`},
	} {
		if _, err := decodeState(strings.NewReader(strings.Replace(sample, edit[0], edit[1], 1)), 2); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

// Whatever state is taken, routes can be made of it.
func FuzzState(f *testing.F) {
	f.Add([]byte(sample))
	f.Add(Position{Serial: 1}.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		DecodePosition(data)
		s, _ := decodeState(bytes.NewReader(data), 2)
		var ends []choice.End
		for _, a := range s.Addresses {
			ends = append(ends, choice.End{Addr: a.Addr, Segment: a.Segment, Hops: a.Hops})
		}
		for _, route := range choice.Combine(ends, ends, s.Down) {
			if s.Terms.Forbids(route); route.MTU < 1280 {
				t.Fatalf("a route with an MTU of %d", route.MTU)
			}
		}
	})
}
