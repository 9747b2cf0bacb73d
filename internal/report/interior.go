package report

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/api"
)

// Interior writes what a router knows of the others in its domain. For nil it writes nothing.
func Interior(w io.Writer, in *api.Interior) {
	if in == nil {
		return
	}
	fmt.Fprintln(w, "\nInterior:", Plain(notes("this is the router "+in.Router, when(!in.Ready, "still synchronising"), when(in.Configuration > 0, fmt.Sprint("configuration ", in.Configuration)))))
	for _, warning := range in.Warnings {
		fmt.Fprintln(w, "Warning:", Plain(warning))
	}
	routers := newTable("Routers", "NAME", "REACHED BY", "ADVERTISEMENTS", "PROPERTIES")
	for _, r := range in.Routers {
		routers.add(r.Name, cmp.Or(r.Interface, when(r.Network, "a LAN"), when(r.Reachable, "this router"), "unreachable"), when(!r.Network, fmt.Sprint(r.Advertisements)), properties(r.Properties))
	}
	links := newTable("Interior links", "LINK", "INTERFACE", "PROPERTIES")
	for _, l := range in.Links {
		links.add(l.From+" > "+l.To, l.Interface, properties(l.Properties))
	}
	adjacencies := newTable("Adjacent routers", "INTERFACE", "ROUTER", "STATE", "")
	for _, i := range in.Interfaces {
		if len(i.Adjacencies) == 0 {
			adjacencies.add(i.Name, "", "down", cmp.Or(when(i.Up, "no router is heard"), "no carrier, or no link-local address"))
		}
		for _, a := range i.Adjacencies {
			adjacencies.add(i.Name, a.Router, strings.ReplaceAll(a.State, "_", " "),
				notes(when(a.RTT > 0, milliseconds(a.RTT)), when(a.Router == i.Designated, "designated"), when(a.Router == i.Backup, "backup"), when(!i.Up, "no carrier"), a.Reason))
		}
	}
	for _, t := range []*table{routers, links, adjacencies, rejections("Rejected advertisements", in.Rejected)} {
		t.write(w)
	}
}

func properties(p algorithm.Properties) string {
	var pairs []string
	for _, name := range slices.Sorted(maps.Keys(p)) {
		pairs = append(pairs, fmt.Sprint(name, "=", p[name]))
	}
	return strings.Join(pairs, " ")
}
