// Package limits says how large a lab may be, on any system.
package limits

import (
	"fmt"

	"github.com/nira/nira/internal/topology"
)

// Each node is a process of about 30 MB, and each link four interfaces.
const maxNodes, maxLinks = 500, 2500

// Fits returns an error if a topology is too large for a lab.
func Fits(t *topology.Topology) error {
	nodes, links := len(t.Domains)+len(t.Hosts), 0
	for _, l := range t.Links {
		links += max(1, l.Count)
	}
	for _, d := range t.Domains {
		if d.Routers == nil {
			continue
		}
		nodes += len(d.Routers.Names) - 1
		for _, ends := range d.Routers.Links {
			if links++; len(ends) > 2 { // each has a wire to a switch
				links += len(ends) - 1
			}
		}
	}
	if nodes > maxNodes || links > maxLinks {
		return fmt.Errorf("the topology has %d nodes and %d links, and a lab's limits are %d and %d; use a smaller one", nodes, links, maxNodes, maxLinks)
	}
	return nil
}
