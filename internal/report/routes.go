package report

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/nira/nira/internal/api"
)

func gamma(g *float64) string {
	if g == nil {
		return ""
	}
	return fmt.Sprint("gamma ", *g)
}

func choice(c api.Choice) string {
	return cmp.Or(notes(when(len(c.Route) > 0, "route "+Path(c.Route)), when(len(c.Via) > 0, "via "+c.Via.Join(", ")), when(len(c.Avoid) > 0, "avoid "+c.Avoid.Join(", ")), gamma(c.Gamma), when(c.Verified, "verified only"), when(c.Redundant, "redundant"), when(c.Sealed, "sealed")), "auto")
}

// Routes writes the routes to a name, and marks the active one.
func Routes(w io.Writer, r api.Routes) {
	fmt.Fprintf(w, "Routes to %s (%s)\n", r.Name, notes(choice(r.Choice), when(r.Profile != "", "profile "+r.Profile)))
	t := newTable("", "  ROUTE", "STATE", "VERIFIED", "RTT", "LOSS", "SUSPICION", "FAILURES", "COST", "RISK", "SOURCE", "DESTINATION", "")
	for _, route := range r.Routes {
		rtt := "-"
		if route.RTT != nil {
			rtt = milliseconds(*route.RTT)
		}
		t.add(cmp.Or(when(route.Active, "* "), "  ")+Path(route.Path)+when(route.Partial, " > ?"), route.State, yesNo(route.Verified), rtt,
			wholePercent(route.Loss), wholePercent(route.Suspicion), route.Failures, route.Cost, route.Risk, route.Src, route.Dst, notes(when(route.Forbidden != "", "forbidden: "+route.Forbidden), route.Reason))
	}
	t.write(w)
	if r.Why != "" {
		fmt.Fprintf(w, "Why: %s.\n", Plain(r.Why))
	}
	if len(r.Refused) > 0 {
		fmt.Fprintf(w, "No route is at fault, but %s.\n", refusal(r.Refused))
	}
	suspects(w, r.Suspects)
	keyTrust(w, r.KeyTrust)
	unverified(w, r.Routes)
	for _, d := range r.Unknown {
		fmt.Fprintf(w, "No route is known to cross %s. Check the spelling.\n", d)
	}
	if len(r.Avoid) > 0 && slices.ContainsFunc(r.Routes, func(route api.Route) bool { return route.AcrossCore && route.Forbidden == "" }) {
		fmt.Fprintln(w, "Some allowed routes cross the Core. Unless that is a full mesh, BGP may pass them through a domain that you avoid.")
	}
	if len(r.SealedBy) > 0 && !r.Sealed { // the heading has the choice
		fmt.Fprintf(w, "Sealed: every packet is encrypted and padded, by %s.\n", Plain(strings.Join(r.SealedBy, " and ")))
	}
}

func wholePercent(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) }

func suspects(w io.Writer, list []api.Suspect) {
	var names []string
	for _, s := range list[:min(len(list), 6)] {
		names = append(names, cmp.Or(string(s.Domain), fmt.Sprintf("the link %s-%s", s.Link.From, s.Link.To))+" "+wholePercent(s.Suspicion))
	}
	if len(names) > 0 {
		fmt.Fprintf(w, "Suspects: %s.\n", strings.Join(names, ", "))
	}
}

// Ping writes one line of a ping.
func Ping(w io.Writer, line api.Ping) {
	switch line.Type {
	case "reply":
		fmt.Fprintf(w, "reply from %s: seq=%d time=%s\n", line.Dst, line.Seq, milliseconds(line.RTT))
	case "lost":
		fmt.Fprintf(w, "no reply: seq=%d\n", line.Seq)
	case "error":
		fmt.Fprintf(w, "error: seq=%d %s\n", line.Seq, Plain(line.Reason))
	case "route":
		fmt.Fprint(w, "route ", cmp.Or(Path(line.Path), "none"))
		if line.Cause != "" {
			fmt.Fprintf(w, " (%s: %s%s)", line.Cause, Plain(line.Reason), when(line.After > 0, "; moved after "+milliseconds(line.After)))
		}
		fmt.Fprintln(w)
	}
}

// PingSummary writes the end of a ping.
func PingSummary(w io.Writer, s api.PingSummary) {
	fmt.Fprintf(w, "\n%s: %d sent, %d received, %d lost\n", s.Name, s.Sent, s.Received, s.Sent-s.Received)
	if s.Received > 0 {
		fmt.Fprintf(w, "round trip min/mean/max %.2f/%.2f/%.2f ms, longest gap between replies %s\n", s.Min, s.Mean, s.Max, milliseconds(s.LongestGap))
	}
}

// Trace writes a traceroute.
func Trace(w io.Writer, trace api.Trace) {
	fmt.Fprintf(w, "Route to %s: %s, from %s to %s\n", trace.Name, Path(trace.Path), trace.Src, trace.Dst)
	t := newTable("", "HOP", "DOMAIN", "ADDRESS", "RTT", "")
	for _, hop := range trace.Hops {
		if !hop.Address.IsValid() {
			t.add(hop.Hop, "*", "", "", "")
			continue
		}
		t.add(hop.Hop, cmp.Or(string(hop.Domain), when(hop.Address == trace.Dst, trace.Name), "?"), hop.Address, milliseconds(hop.RTT), hop.Error)
	}
	t.write(w)
}
