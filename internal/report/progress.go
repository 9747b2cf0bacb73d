package report

import (
	"fmt"
	"io"
)

// Progress returns a function that writes each step of a long job as it begins,
// and each further quarter of one that is slow enough to be told of so often.
func Progress(w io.Writer) func(step string, done float64) {
	const worthTelling = 2000 // calls
	last, quarters, calls := "", 0, 0
	return func(step string, done float64) {
		if calls++; step != last {
			last, quarters, calls = step, 0, 0
			fmt.Fprintln(w, Plain(step))
		} else if int(4*done) > quarters && calls >= worthTelling {
			quarters = int(4 * done)
			fmt.Fprintf(w, "  %d%%\n", 25*quarters)
		}
	}
}
