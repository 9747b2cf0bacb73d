package program

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/nira/nira/algorithm"
)

// shape is a digest of a snapshot without its properties. Routers that have the same one mean
// the same by each place in Nodes and Links.
type shape uint64

func shapeOf(s *algorithm.Snapshot) shape {
	var data []byte
	for _, n := range s.Nodes {
		data = append(append(data, n.Name...), 0)
	}
	for _, l := range s.Links {
		data = binary.AppendUvarint(binary.AppendUvarint(data, uint64(l.From)), uint64(l.To))
	}
	return shape(digest(data))
}

func digest(data []byte) uint64 {
	sum := sha256.Sum256(data)
	return binary.BigEndian.Uint64(sum[:])
}

// blank returns a table in which every router is reached by the shortest path.
func blank(s *algorithm.Snapshot) algorithm.Table {
	return slices.Repeat(algorithm.Table{algorithm.None()}, len(s.Nodes))
}

// carry returns classes for a later snapshot. If that lacks any link of the earlier, their tables
// are blank: another router's hop may lead over it, even if none of ours does.
func carry(classes []class, from, to *algorithm.Snapshot) (carried []class, whole bool) {
	nodes, links, whole := places(from, to)
	carried = slices.Clone(classes)
	for i, c := range classes {
		carried[i].table = blank(to)
		for node, hop := range c.table {
			if whole && hop != algorithm.None() {
				carried[i].table[nodes[node]] = algorithm.Hop{Link: links[hop.Link], Router: nodes[hop.Router]}
			}
		}
	}
	return carried, whole
}

// places finds each node and link of one snapshot in another. Both are in order, so one pass does.
func places(from, to *algorithm.Snapshot) (nodes, links []int, whole bool) {
	if from == nil {
		return nil, nil, false
	}
	next := 0
	for _, n := range from.Nodes {
		skipped := slices.IndexFunc(to.Nodes[next:], func(other algorithm.Node) bool { return other.Name == n.Name })
		if skipped < 0 {
			return nil, nil, false
		}
		nodes, next = append(nodes, next+skipped), next+skipped+1
	}
	next = 0
	for _, l := range from.Links {
		skipped := slices.IndexFunc(to.Links[next:], func(other algorithm.Link) bool { return other.From == nodes[l.From] && other.To == nodes[l.To] })
		if skipped < 0 {
			return nil, nil, false
		}
		links, next = append(links, next+skipped), next+skipped+1
	}
	return nodes, links, true
}
