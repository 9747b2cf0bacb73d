package config

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nira/nira/internal/keys"
)

func TestFlagsStandInForAnAgentsFile(t *testing.T) {
	folder := t.TempDir()
	flags := AgentFlags{
		Name: "Laptop.example.org", Servers: []string{"2001:db8::53"}, KeyFile: filepath.Join(folder, "tsig.key"), Data: filepath.Join(folder, "data"),
		Labels: []string{"wwan0=Phone"}, Metered: []string{"wwan0"},
	}
	if _, err := keys.CreateTSIG(flags.KeyFile, "laptop.example.org"); err != nil {
		t.Fatal(err)
	}
	a, err := LoadAgent(flags.In(t.Context()), "")
	if err != nil {
		t.Fatal(err)
	} else if a.NRLS.Scope != "example.org" || !a.Resolver.Optional || len(a.Uplinks) != 1 || a.Uplinks[0] != (Uplink{Interface: "wwan0", Label: "Phone", Metered: true}) {
		t.Errorf("the scope is %s, the resolver %+v, and the uplinks %+v", a.NRLS.Scope, a.Resolver, a.Uplinks)
	} else if again, err := LoadAgent(flags.In(t.Context()), ""); err != nil || !again.Key.Equal(a.Key) {
		t.Errorf("a second start has another key, or the error %v", err)
	}
	flags.Zone = "example.net"
	if _, err := LoadAgent(flags.In(t.Context()), ""); !strings.Contains(fmt.Sprint(err), "is not in the zone") {
		t.Errorf("a name outside its zone gives %v", err)
	}
}
