package report

import (
	"strings"
	"testing"

	"github.com/nira/nira/internal/api"
)

func TestRoutesSayThatAnotherRuleHasSealedTheirChannel(t *testing.T) {
	const name = "alice.nira.test"
	auto, chosen := api.Routes{Choice: api.Choice{Name: name}}, api.Routes{Choice: api.Choice{Name: name, Sealed: true}}
	for what, c := range map[string]struct {
		routes  api.Routes
		channel api.Channel
		says    bool
	}{
		"sealed by the peer":      {auto, api.Channel{Name: name, Ours: true, Sealed: true}, true},
		"sealed by the choice":    {chosen, api.Channel{Name: name, Ours: true, Sealed: true}, false},
		"not sealed":              {auto, api.Channel{Name: name, Ours: true}, false},
		"another name's channel":  {auto, api.Channel{Name: "carol.nira.test", Ours: true, Sealed: true}, false},
		"the peer's own channel":  {auto, api.Channel{Name: name, Sealed: true}, false},
		"a profile's own channel": {auto, api.Channel{Name: name, Ours: true, Sealed: true, Profile: "bank"}, false},
		"a program's own channel": {auto, api.Channel{Name: name, Ours: true, Sealed: true, Rule: chosen.Rule()}, false},
	} {
		var out strings.Builder
		if Sealing(&out, c.routes, []api.Channel{c.channel}); strings.HasPrefix(out.String(), "Sealed: a rule of "+name) != c.says {
			t.Errorf("%s: got %q", what, out.String())
		}
	}
}
