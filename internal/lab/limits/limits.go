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
	links := 0
	for _, l := range t.Links {
		links += max(1, l.Count)
	}
	if nodes := len(t.Domains) + len(t.Hosts); nodes > maxNodes || links > maxLinks {
		return fmt.Errorf("the topology has %d nodes and %d links, and a lab's limits are %d and %d; use a smaller one", nodes, links, maxNodes, maxLinks)
	}
	return nil
}
