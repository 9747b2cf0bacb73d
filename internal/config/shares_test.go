package config

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/nira/nira/internal/textfile"
)

func TestMistakesInSharesAreExplained(t *testing.T) {
	const b1 = `name: B1, interface: eth1, address: "fe80::1"`
	many := "slot_bits: 12\nneighbours:\n"
	for i := range 300 {
		many += fmt.Sprintf("- {name: N%d, interface: e%[1]d, address: \"fe80::1\", relationship: customer, rate: 1gbit}\n", i)
	}
	for _, c := range [][2]string{
		{`neighbours: [{` + b1 + `, relationship: provider, rate: 20}]`, "use 64kbit to 100gbit"},
		{`neighbours: [{` + b1 + `, relationship: provider, share: 0}]`, "use 1 to 1000"},
		{`uplinks: [{name: a, interface: w1, share: 1001}]`, "use 1 to 1000"},
		{`own_share: -1`, "use 1 to 1000"},
		{`lan_rate: 1gbit`, `with "lan"`},
		{`tunnel_shares: [{name: Home}]`, "neither rate nor share"},
		{`tunnel_shares: [{name: Home, share: 2}, {name: home, share: 3}]`, "also used on line 3"},
		{"neighbours: [{" + b1 + ", relationship: provider, rate: 1gbit}]\n" + `core: {prefix: "3fff::/32", as: 1, neighbours: [{` + b1 + `, as: 2}]}`, "the same rate and share"},
		{many, "on at most 218 links"},
	} {
		doc, err := textfile.Parse(filepath.Join(t.TempDir(), "border.yaml"), []byte("domain: R1\nkey_file: border.pem\n"+c[0]))
		if err == nil {
			_, err = DecodeBorder(doc)
		}
		if err == nil || !strings.Contains(err.Error(), c[1]) || !strings.Contains(err.Error(), ", line ") {
			t.Errorf("%.200s\ngave %v, and not %q", c[0], err, c[1])
		}
	}
}

func TestARateIsReadAsItIsWritten(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want, got := Rate(rapid.Uint64Range(64e3, 100e9).Draw(t, "rate")), Rate(0)
		if err := got.UnmarshalText([]byte(want.String())); err != nil || got != want {
			t.Fatalf("%d is written as %s, and read as %d: %v", want, want, got, err)
		}
	})
}
