package report

import (
	"fmt"
	"io"
	"strings"

	"github.com/nira/nira/internal/api"
)

// unverified gives each reason once, with the routes that it holds for, unless those are all.
func unverified(w io.Writer, routes []api.Route) {
	var reasons []string
	paths := map[string][]string{}
	for _, r := range routes {
		if r.Unverified != "" && paths[r.Unverified] == nil {
			reasons = append(reasons, r.Unverified)
		}
		paths[r.Unverified] = append(paths[r.Unverified], Path(r.Path))
	}
	for _, reason := range reasons {
		which := when(len(paths[reason]) < len(routes), " ("+strings.Join(paths[reason], ", ")+")")
		fmt.Fprintf(w, "Unverified%s: %s.\n", Plain(which), Plain(reason))
	}
}
