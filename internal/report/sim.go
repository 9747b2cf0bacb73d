package report

import (
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/nira/nira/internal/sim/census"
	"github.com/nira/nira/internal/sim/study"
)

// Simulation writes the result of a run.
func Simulation(w io.Writer, r study.Report) {
	fmt.Fprintf(w, "%s domains, %s of them in the Core; %s transit links, and %s peerings outside the Core.\n",
		count(r.Domains), count(r.Core), count(r.TransitLinks), count(r.Peerings))
	fmt.Fprintf(w, "%s are addressed, and %s have no chain of providers to the Core.\n", count(r.Addressed), count(r.Unreachable))
	if len(r.TooDeep) > 0 {
		fmt.Fprintf(w, "%s have no global prefix, since it would pass /96: %s.\n", count(len(r.TooDeep)), r.TooDeep.Join(", "))
	}
	fmt.Fprintf(w, "If each domain took every chain, %s of the chains would pass /96.\n", count(r.PastLimit))
	if s := r.Signatures; s.LeftOut != "" {
		fmt.Fprintf(w, "Signatures are left out, %s.\n", s.LeftOut)
	} else {
		fmt.Fprintf(w, "Each domain signs and checks: %s of %s chains are verified, and %d statements rejected. The failures below leave signatures out.\n", count(s.Verified), count(s.Chains), s.Rejected)
	}
	if r.OnlyCounted != "" {
		fmt.Fprintf(w, "These figures are only counted, and no link was failed: %s.\n", r.OnlyCounted)
	}
	state(w, "Each addressed domain, with the budget: "+r.Budget, r.Figures)
	if r.Budget != study.All.String() {
		state(w, "Each addressed domain, counted with every chain", r.EveryChain)
	}
	if c := r.Cost; c != nil {
		t := newTable(fmt.Sprintf("What the budget costs, over %s random pairs", count(c.Pairs)), "", "BUDGET", "EVERY CHAIN")
		t.add("pairs with a peering route", percent(c.Budgeted.Peering), percent(c.EveryChain.Peering))
		t.add("links on the shortest route", fmt.Sprintf("%.2f", c.Budgeted.Links), fmt.Sprintf("%.2f", c.EveryChain.Links))
		t.write(w)
		fmt.Fprintf(w, "  Of the pairs that could have a peering route, %s keep one. The shortest route is longer for %s of all.\n", percent(c.Kept), percent(c.Longer))
	}
	if r.Failures != nil {
		failures(w, *r.Failures)
	}
	if r.Byzantine != nil {
		searches(w, "Every domain off one route misbehaves", r.Byzantine.AllButOneRoute)
		searches(w, "One domain misbehaves", r.Byzantine.OneDomain)
	}
	t := newTable("Connection set-up: 1% of routes fail, 80% cache hits, 100 ms round trips", "RULE", "REPORTED", "IN 1 RTT", "IN 3 RTT", "P99 MS", "P99.9 MS", "P99.99 MS")
	for _, s := range r.SetUp {
		t.add(s.Rule, fmt.Sprintf("%g%%", 100*s.Reported), percent(s.WithinOne), percent(s.WithinThree), s.P99, s.P999, s.P9999)
	}
	t.write(w)
}

func state(w io.Writer, title string, f study.Figures) {
	t := newTable(title, "", "MEDIAN", "P90", "P99", "MAX", "SUM")
	row := func(name string, s study.Spread) {
		t.add(name, count(s.Median), count(s.P90), count(s.P99), count(s.Max), count(s.Sum))
	}
	row("global prefixes", f.GlobalPrefixes)
	row("all prefixes", f.AllPrefixes)
	row("link records", f.LinkRecords)
	row("forwarding entries", f.ForwardingEntries)
	t.write(w)
	fmt.Fprintf(w, "  %s survive any one link's failure, and %s any other domain's. %s have room for a /64.\n",
		count(f.SurviveAnyLink), count(f.SurviveAnyDomain), percent(float64(f.Roomy)/float64(max(1, f.Addressed))))
}

func failures(w io.Writer, f study.Failures) {
	c := f.Convergence
	t := newTable(fmt.Sprintf("Links that fail in turn: %d samples of about %.0f links, with delays of 10 to 110 ms", f.Runs, f.Links),
		"FAILURES THAT CAUSE MESSAGES", "MEAN CONVERGENCE", "WORST", "MESSAGES EACH")
	t.add(c.Failures, fmt.Sprintf("%.0f ms", c.MeanMS), fmt.Sprintf("%.0f ms", c.MaxMS), fmt.Sprintf("%.1f", c.Messages))
	t.write(w)
	t = newTable("Links that fail at random: for each failure with its recovery", "DOWN", "FAILURES", "MESSAGES", "PER LINK", "ON THE BUSIEST LINK", "BYTES PER LINK")
	for _, o := range f.Overhead {
		t.add(fmt.Sprintf("%g%%", 100*o.Rate), count(o.Failures), fmt.Sprintf("%.1f", o.Messages), fmt.Sprintf("%.3f", o.PerLink), fmt.Sprintf("%.3f", o.Busiest), fmt.Sprintf("%.1f", o.BytesPerLink))
	}
	t.write(w)
}

// Explanation writes what one domain gets.
func Explanation(w io.Writer, e study.Explanation) {
	if e.Core {
		fmt.Fprintf(w, "%s is in the Core.\n", e.Domain)
	} else {
		fmt.Fprintf(w, "Chains above %s: %s in all, %s global.\n", e.Domain, count(e.AllChains), count(e.GlobalChains))
	}
	if e.OnlyCounted != "" {
		fmt.Fprintf(w, "They are only counted: %s.\n", e.OnlyCounted)
	}
	if e.Problem != "" {
		fmt.Fprintf(w, "It has no global prefix: %s.\n", e.Problem)
	} else if !e.Core {
		fmt.Fprintf(w, "Single points of failure: %s.\n", weakPoints(e.Weak))
		if weakPoints(e.Weak) != weakPoints(e.Unavoidable) {
			fmt.Fprintf(w, "With every chain: %s.\n", weakPoints(e.Unavoidable))
		}
	}
	t := newTable(fmt.Sprintf("Segments (%s)", count(len(e.Segments))), "PREFIX", "CHAIN", "PEERING WITH")
	for _, s := range e.Segments {
		t.add(s.Prefix, Path(s.Path), s.Peer)
	}
	t.write(w)
	t = newTable(fmt.Sprintf("Up-graph (%s links)", count(len(e.UpGraph))), "FROM", "TO", "WHICH IS ITS", "SEGMENTS")
	for _, l := range e.UpGraph {
		role := "provider"
		if l.Peering {
			role = "peer"
		}
		t.add(l.From, l.To, role, l.Segments)
	}
	t.write(w)
}

func weakPoints(w census.Weak) string {
	var points []string
	for _, l := range w.Links {
		points = append(points, fmt.Sprintf("the link %s-%s", l.From, l.To))
	}
	for _, d := range w.Domains {
		points = append(points, fmt.Sprint("the domain ", d))
	}
	return when(points == nil, "none") + strings.Join(points, ", ")
}

// count groups digits in threes.
func count[T int | int64](n T) string {
	text := strconv.FormatInt(int64(n), 10)
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return when(int64(n) == census.Many, "over ") + text
}

func percent(share float64) string { return fmt.Sprintf("%.2f%%", 100*share) }

func searches(w io.Writer, title string, b study.Searches) {
	t := newTable(fmt.Sprintf("%s: %d of %d pairs settle on an honest route", title, b.Settled, b.Pairs), "", "MEDIAN", "P90", "P99", "MAX")
	row := func(name string, s study.Spread) {
		t.add(name, count(s.Median), count(s.P90), count(s.P99), count(s.Max))
	}
	row("routes", b.Routes)
	row("tries", b.Tries)
	row("tries, were they in order", b.InOrder)
	row("milliseconds", b.MS)
	t.write(w)
}
