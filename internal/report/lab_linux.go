package report

import (
	"fmt"
	"io"
	"strings"

	"github.com/nira/nira/internal/lab"
)

// Lab writes a lab's nodes and links.
func Lab(w io.Writer, s lab.Status) {
	fmt.Fprintf(w, "Lab %s, zone %s. Configurations and logs are in %s.\n", s.Name, s.Zone, s.Folder)
	nodes := newTable("Nodes", "NAME", "KIND", "PID", "ADDRESSES")
	var harms string
	for _, n := range s.Nodes {
		harms += when(n.Blackhole, fmt.Sprintf("%s %s.\n", n.Name, n.Does))
		pid := "stopped"
		if n.PID != 0 {
			pid = fmt.Sprint(n.PID)
		}
		nodes.add(n.Name, n.Kind+when(n.Blackhole, " (blackhole)")+when(n.Lying, " (lying)"), pid, strings.Trim(fmt.Sprint(n.Addresses), "[]"))
	}
	links := newTable("Links", "LINK", "STATE")
	for _, l := range append(s.Links, s.LANs...) {
		links.add(l.A+" - "+l.B, string(l.State)+when(l.Fault != "", " ("+l.Fault+")"))
	}
	nodes.write(w)
	links.write(w)
	fmt.Fprint(w, when(harms != "", "\n"+harms))
}
