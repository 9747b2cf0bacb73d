package sandbox

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/tetratelabs/wazero/api"

	"github.com/nira/nira/algorithm"
)

// Route runs the module's algorithm in fresh memory. Each hop of the table is None, or a neighbour.
func (m *Module) Route(ctx context.Context, s *algorithm.Snapshot) (algorithm.Table, error) {
	input, err := s.MarshalBinary()
	if err != nil {
		return nil, err
	}
	i, r := instance{Module: m}, &run{input: input, table: make(algorithm.Table, len(s.Nodes))}
	defer i.close()
	if err := i.call(ctx, "nira_route", r); err != nil {
		return nil, err
	} else if !r.answered {
		return nil, errors.New("it returned without a table")
	}
	return r.table, check(s, r.table)
}

func (r *run) takeTable(memory api.Memory, stack []uint64) {
	const hopSize = 8
	if count := uint32(stack[1]); int64(count) != int64(len(r.table)) {
		r.stop(fmt.Errorf("its table has %d hops; give one for each of the %d nodes", count, len(r.table)))
	}
	data := r.bytes(memory, stack[0], uint64(hopSize*len(r.table)))
	number := func(at int) int { return int(int32(binary.LittleEndian.Uint32(data[at:]))) }
	for i := range r.table {
		r.table[i] = algorithm.Hop{Link: number(hopSize * i), Router: number(hopSize*i + 4)}
	}
	r.answered = true
}

// check also clears the hops that nothing reads: those for Self, and for LANs.
func check(s *algorithm.Snapshot, table algorithm.Table) error {
	sound := map[algorithm.Hop]bool{algorithm.None(): true}
	for to, hop := range table {
		switch {
		case to == s.Self || s.Nodes[to].Network:
			table[to] = algorithm.None()
		case !sound[hop] && !adjacent(s, hop):
			return fmt.Errorf("its next hop towards %s, link %d to node %d, is no neighbour", s.Nodes[to].Name, hop.Link, hop.Router)
		default:
			sound[hop] = true
		}
	}
	return nil
}

func adjacent(s *algorithm.Snapshot, hop algorithm.Hop) bool {
	if hop.Link < 0 || hop.Link >= len(s.Links) || hop.Router < 0 || hop.Router >= len(s.Nodes) || hop.Router == s.Self || s.Nodes[hop.Router].Network {
		return false
	}
	link := s.Links[hop.Link]
	return link.From == s.Self && (link.To == hop.Router ||
		s.Nodes[link.To].Network && slices.ContainsFunc(s.Links, func(l algorithm.Link) bool { return l.From == link.To && l.To == hop.Router }))
}
