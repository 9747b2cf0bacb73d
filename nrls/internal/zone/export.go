package zone

import (
	"bufio"
	"fmt"
	"io"
	"slices"

	"github.com/nira/nira/nrls/internal/records"
)

// Export writes the zone as a master file.
func (z *Zone) Export(w io.Writer) error {
	soa, all := z.Snapshot()
	if soa == "" {
		return errNotLoaded
	}
	slices.SortFunc(all, func(a, b records.Owned) int { return a.Name.Compare(b.Name) })
	text := bufio.NewWriter(w)
	fmt.Fprintf(text, "$ORIGIN %s\n%s\n", z.Origin, soa.Text(z.Origin.String()))
	for _, owned := range all {
		owner := owned.Name.String()
		for r := range owned.List.All {
			fmt.Fprintln(text, r.Text(owner))
		}
	}
	return text.Flush()
}
