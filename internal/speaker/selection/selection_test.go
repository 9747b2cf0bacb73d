package selection

import (
	"strings"
	"testing"
)

func TestChoose(t *testing.T) {
	// A letter is a domain, from the top down. "!" marks a chain that is settled,
	// and "#" one with no room for a /64.
	for name, c := range map[string]struct {
		chains string
		budget int
		want   string
	}{
		"all fit":                                 {"ba ca", 2, "ba ca"},
		"disjoint beats short":                    {"ba ca fed", 2, "ba fed"},
		"a swap mends a greedy first pick":        {"xab xace ydab", 2, "xace ydab"},
		"a provider's failure counts too":         {"xa xb yzb", 2, "xa yzb"},
		"so does one in the middle":               {"xma ymb yzwb", 2, "xma yzwb"},
		"a shorter offer renumbers nobody":        {"abc! def! g", 2, "abc! def!"},
		"nor with a budget of one":                {"abc! g", 1, "abc!"},
		"but one that removes a weak link does":   {"ba! ca! fed", 2, "ba! fed"},
		"and so does the first room for a /64":    {"a#! b#! cd", 2, "a#! cd"},
		"a shrinking budget keeps a settled one":  {"abc! def! g", 1, "abc!"},
		"a weak link is worse than a cramped LAN": {"xa! ya! b#", 2, "xa! b#"},
		"no budget": {"ab", 0, ""},
	} {
		chains := strings.Fields(c.chains)
		var kept []string
		for i, keep := range Choose(len(chains), c.budget, func(i int) Candidate[rune] {
			domains, settled := []rune(strings.Trim(chains[i], "!#")+"."), strings.Contains(chains[i], "!")
			return Candidate[rune]{Domains: domains, Bits: 4 * len(domains), Cramped: strings.Contains(chains[i], "#"), Held: settled, Settled: settled}
		}) {
			if keep {
				kept = append(kept, chains[i])
			}
		}
		if got := strings.Join(kept, " "); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
