package textfile

import (
	"fmt"
	"strings"
)

// Suggest returns `did you mean "x"?` if one of the known words is close to
// word, and otherwise the fallback.
func Suggest[Word ~string](word Word, known []Word, fallback string) string {
	const longest = 64 // bounds the cost; no name is longer
	best, bestDistance := Word(""), 1+max(1, len(word)/3)
	for _, k := range known {
		if len(word) > longest {
			break
		}
		if d := distance(strings.ToLower(string(word)), strings.ToLower(string(k))); d < bestDistance {
			best, bestDistance = k, d
		}
	}
	if best == "" {
		return fallback
	}
	return fmt.Sprintf("did you mean %q?", best)
}

// distance counts the insertions, deletions and replacements between two words.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			replace := diagonal
			if a[i] != b[j] {
				replace++
			}
			diagonal, row[j+1] = row[j+1], min(replace, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
