//go:build caida

package study

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

// The expected figures were computed independently of this program.
func TestCAIDA(t *testing.T) {
	for _, c := range []struct {
		file                            string
		addressed, unreachable, survive int
		prefixes                        string // global: median, p90, max, sum; then all: p90, sum
	}{
		{"20040101.as-rel.txt", 16269, 129, 10005, "2 8 139 58472 16 148985"},
		{"20250901.as-rel2.txt.bz2", 77917, 559, 44425, "7 186 176843 13608370 15813 1203932009"},
	} {
		for _, budget := range []Budget{All, 8} {
			r := reportOn(t, open(t, filepath.Join(os.Getenv("CAIDA"), c.file), Options{Core: 167, Budget: budget}))
			if r.Addressed != c.addressed || r.Unreachable != c.unreachable || r.SurviveAnyLink != c.survive || len(r.TooDeep) > 0 {
				t.Errorf("%s, budget %s: %d addressed, %d unreachable, %d survive, %v too deep", c.file, budget, r.Addressed, r.Unreachable, r.SurviveAnyLink, r.TooDeep)
			}
			g, a := r.GlobalPrefixes, r.AllPrefixes
			if got := fmt.Sprint(g.Median, g.P90, g.Max, g.Sum, a.P90, a.Sum); budget == All && got != c.prefixes {
				t.Errorf("%s: got %s, want %s", c.file, got, c.prefixes)
			}
			if budget == 8 && (g.Max != 8 || 1000*r.Roomy < 998*r.Addressed || r.SurviveAnyDomain != r.EveryChain.SurviveAnyDomain) {
				t.Errorf("%s: up to %d global prefixes, %d have room for a /64, %d survive any domain", c.file, g.Max, r.Roomy, r.SurviveAnyDomain)
			}
		}
	}
}
