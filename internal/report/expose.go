package report

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/exposure"
)

func joined[T any](items []T) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = fmt.Sprint(item)
	}
	return strings.Join(texts, ", ")
}

// Exposure writes a host's rules, and which borders enforce them.
func Exposure(w io.Writer, e api.Exposure) {
	if !e.Closed && len(e.Rules) == 0 {
		fmt.Fprintln(w, `There are no rules, so every port is open to all. Add one with "nira expose tcp/22 --from DOMAIN".`)
		return
	}
	fmt.Fprintf(w, "Ports with no rule are %s.\n", cmp.Or(when(e.Closed, "closed"), "open to all"))
	rules := newTable("Rules", "PORT", "FROM", "THROUGH", "")
	for _, r := range e.Rules {
		rules.add(r.Port, cmp.Or(when(r.Block, "nobody (blocked)"), joined(r.From), "anyone"), cmp.Or(joined(r.Through), "any"),
			notes(when(len(r.Names()) > 0, "now "+cmp.Or(joined(r.Prefixes), "nobody")), gamma(r.Gamma), when(r.Configured, "in the configuration")))
	}
	chains := newTable("Announced", "CHAIN", "ENFORCED BY", "")
	for _, c := range e.Chains {
		var borders []string
		for _, v := range c.Borders {
			borders = append(borders, string(v.Domain)+when(v.Outcome != exposure.Enforced, " ("+string(v.Outcome)+")"))
		}
		chains.add(Path(c.Path), cmp.Or(joined(borders), "no border yet"), when(c.Peering(), "peering with "+string(c.Peer)))
	}
	rules.write(w)
	chains.write(w)
	for i, warning := range e.Warnings {
		fmt.Fprintln(w, when(i == 0, "\n")+"Warning:", Plain(warning))
	}
}

// Fates writes what becomes of a packet, on each route.
func Fates(w io.Writer, x api.Explanation) {
	fmt.Fprintln(w, Plain(fmt.Sprintf("%s from %s %s: %s.", x.Port, x.Source, cmp.Or(when(x.Passes, "passes"), "is refused"), x.Reason)))
	routes := newTable("", "ROUTE", "SOURCE", "RESULT")
	for _, f := range x.Routes {
		routes.add(Path(f.Path), f.Src, cmp.Or(when(f.Passes, "passes"), "dropped by "+f.DroppedBy))
	}
	routes.write(w)
}

func announcements(list []api.Announcement) *table {
	t := newTable("Announcements", "DESTINATION", "FROM", "ENTRIES", "EXPIRES", "")
	for _, a := range list {
		t.add(a.Destination, a.From, a.Entries, a.Expires.Format(time.DateTime), notes(when(a.Closed, "closed"), when(a.Outcome != exposure.Enforced, string(a.Outcome))))
	}
	return t
}

func refusal(ports []exposure.Ports) string {
	return when(len(ports) > 0, "the peer has refused "+joined(ports)+", which it does not expose to this host")
}
