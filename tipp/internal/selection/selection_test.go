package selection

import (
	"slices"
	"strings"
	"testing"
)

func TestChoose(t *testing.T) {
	// A letter is a link, and a final "!" marks a chain that is settled.
	for name, c := range map[string]struct {
		chains string
		budget int
		want   []int
	}{
		"all fit":                                {"ab ac", 2, []int{0, 1}},
		"disjoint beats short":                   {"ab ac def", 2, []int{0, 2}},
		"a swap mends a greedy first pick":       {"ab acd ebf", 2, []int{1, 2}},
		"a shorter offer renumbers nobody":       {"abc! def! g", 2, []int{0, 1}},
		"but one that removes a weak point does": {"ab! ac! def", 2, []int{0, 2}},
		"no budget":                              {"ab", 0, nil},
	} {
		var candidates []Candidate[rune]
		for chain := range strings.FieldsSeq(c.chains) {
			links, settled := strings.CutSuffix(chain, "!")
			candidates = append(candidates, Candidate[rune]{Links: []rune(links), Held: settled, Settled: settled})
		}
		if got := Choose(candidates, c.budget); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
