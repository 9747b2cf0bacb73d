package report

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/nira/nira/internal/api"
)

// Rollout writes the operator's programs, each router's stage, and the next step.
func Rollout(w io.Writer, r api.Rollout) {
	if r.Running == nil {
		fmt.Fprintln(w, "No program is running, so all traffic takes the shortest path.")
	} else {
		fmt.Fprintf(w, "%s is running. A roll-back returns to %s.\n", Plain(r.Running.Name), Plain(cmp.Or(r.Previous, "the shortest path")))
		program("Running", r.Running).write(w)
	}
	if r.Next != nil {
		program("Next", r.Next).write(w)
	}
	routers, problems := newTable("Routers", "NAME", "RUNNING", "NEXT"), newTable("Problems", "ROUTER", "")
	for _, router := range r.Routers {
		routers.add(router.Name, cmp.Or(router.Running, "-"), cmp.Or(router.Next, "-"))
		for _, problem := range router.Problems {
			problems.add(router.Name, problem)
		}
	}
	routers.write(w)
	problems.write(w)
	switch {
	case r.Next == nil:
	case !r.Advertised:
		fmt.Fprintf(w, "\nTo have the routers work out the tables of %s, run: nira interior advertise\n", Plain(r.Next.Name))
	case len(r.Obstacles) > 0:
		fmt.Fprintf(w, "\n%s cannot run yet: %s.\n", Plain(r.Next.Name), Plain(strings.Join(r.Obstacles, "; ")))
	default:
		fmt.Fprintf(w, "\n%s is ready. See \"nira interior preview\", and then run: nira interior run\n", Plain(r.Next.Name))
	}
}

func program(title string, p *api.Program) *table {
	t := newTable(title+": "+Plain(p.Name)+when(len(p.Applets) > 0, ", with the applets "+Plain(strings.Join(p.Applets, ", "))), "CLASS", "INSTANCE", "MODULE", "MATCHES", "")
	for _, c := range p.Classes {
		t.add(c.Name, c.Instance, fmt.Sprintf("%.12s", cmp.Or(c.Module, "built in")), strings.Join(c.Filters, ", or "), when(c.FallenBack, "falls back to the shortest path"))
	}
	if len(p.Classes) == 0 {
		t.add("-", "-", "-", "-", "all traffic takes the shortest path")
	}
	return t
}

// ClassTables writes where each router sends each class, and any loop.
func ClassTables(w io.Writer, all api.ClassTables) {
	fmt.Fprintf(w, "The tables of %s.\n", Plain(all.Program))
	for _, c := range all.Classes {
		t := newTable("Class "+Plain(c.Name), "ROUTER", "NEXT ROUTER", "TOWARDS")
		for _, router := range slices.Sorted(maps.Keys(c.Next)) {
			towards := map[string][]string{}
			for _, to := range slices.Sorted(maps.Keys(c.Next[router])) {
				towards[c.Next[router][to]] = append(towards[c.Next[router][to]], to)
			}
			for _, next := range slices.Sorted(maps.Keys(towards)) {
				t.add(router, next, strings.Join(towards[next], " "))
			}
		}
		t.write(w)
		for _, loop := range c.Loops {
			fmt.Fprintln(w, Plain(fmt.Sprintf("  A loop towards %s: %s", loop.To, strings.Join(slices.Concat(loop.Routers, loop.Routers[:min(1, len(loop.Routers))]), " > "))))
		}
	}
	if len(all.Missing) > 0 {
		fmt.Fprintf(w, "\nThere are none yet from %s; see \"nira interior\".\n", Plain(strings.Join(all.Missing, ", ")))
	}
}
