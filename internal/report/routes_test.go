package report

import (
	"strings"
	"testing"

	"github.com/nira/nira/internal/api"
)

func TestRoutesSayThatAnotherRuleHasSealedTheirChannel(t *testing.T) {
	const line = "Sealed: every packet is encrypted and padded, by a rule of alice.nira.test.\n"
	peers := []string{"a rule of alice.nira.test"}
	for what, c := range map[string]struct {
		routes api.Routes
		says   bool
	}{
		"sealed by the peer":       {api.Routes{SealedBy: peers}, true},
		"sealed by the choice too": {api.Routes{Choice: api.Choice{Sealed: true}, SealedBy: peers}, false},
		"not sealed":               {api.Routes{}, false},
	} {
		var out strings.Builder
		if Routes(&out, c.routes); strings.HasSuffix(out.String(), line) != c.says {
			t.Errorf("%s: got %q", what, out.String())
		}
	}
}
