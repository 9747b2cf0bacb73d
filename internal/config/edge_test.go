package config

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/nira/nira/internal/textfile"
)

func TestMistakesAtTheEdgeAreExplained(t *testing.T) {
	const lan, server = "lan: lan\n", "lan: lan\nroute_server: "
	for text, want := range map[string]string{
		`uplinks: [{name: a, interface: w1}, {name: b, interface: w2}]`:                                           "as delegated_from",
		`uplinks: [{name: a, interface: w1, prefix: "3fff::/48"}, {name: b, interface: w2, prefix: "3fff::/56"}]`: "overlaps the prefix of a",
		`uplinks: [{name: a, interface: w1, prefix: "3fff::/80"}]`:                                                "needs a /64 or more",
		`uplinks: [{name: a, interface: w1, prefix: "fd00::/48"}]`:                                                "not a global",
		`uplinks: [{name: a, interface: w1, router: 192.0.2.1}]`:                                                  "router's IPv6 address",
		`uplinks: [{name: a, interface: w1, check: ["fe80::1"]}]`:                                                 "beyond the provider's router",
		`uplinks: [{name: a, interface: w1, check_every: 1ms}]`:                                                   "use 20ms to 1m",
		`uplinks: [{name: Office, interface: w1}]`:                                                                "also used on line 1",
		lan + `uplinks: [{name: a, interface: lan}]`:                                                              "also used on line 3",
		`advertise: true`:                                      `with "lan"`,
		lan + `resolver: {external: ["3fff::53"]}`:             "advertise: true",
		server + `{prefix: "fd00::/48"}`:                       "use a /64",
		server + `{profiles: {a: {match: {users: [0]}}}}`:      "need an agent",
		server + `{profiles: {a: {order: [cost]}}}`:            "matches nothing",
		server + `{profiles: {a: {match: {names: [a.test]}}}}`: "route_server.nrls",
	} {
		doc, err := textfile.Parse(filepath.Join(t.TempDir(), "border.yaml"), []byte("domain: office\nkey_file: border.pem\n"+text))
		if err == nil {
			_, err = DecodeBorder(doc)
		}
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), ", line ") {
			t.Errorf("%s\ngave %v, and not %q", text, err, want)
		}
	}
}
