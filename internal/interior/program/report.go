package program

import (
	"bytes"
	"maps"
	"slices"

	"github.com/fxamacker/cbor/v2"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/interior/program/order"
)

// maxReport is what flooding carries, in bytes. It holds the tables of two full programs for 1,300 routers.
const maxReport = 64 << 10

// maxProblem is in characters.
const maxProblem = 300

// report is what a router floods. Any part of another's may be false.
type report struct {
	// Standings are for the running program and the staged one.
	Standings []standing `cbor:"1,keyasint,omitempty"`
	Progress  progress   `cbor:"2,keyasint,omitzero"`
	// Leaving means that no program runs, and the last one's classes are not yet gone.
	Leaving bool `cbor:"3,keyasint,omitempty"`
}

// standing is how far a router has come with a program.
type standing struct {
	Program  string   `cbor:"1,keyasint"` // a digest
	Stage    string   `cbor:"2,keyasint"`
	Problems []string `cbor:"3,keyasint,omitempty"`
	// Ready has the classes whose algorithm has last given a table.
	Ready set `cbor:"4,keyasint,omitempty"`
	// Tables has, by class, the next router towards each node of a snapshot that has the Shape. A node
	// that needs none has the router itself.
	Shape  shape   `cbor:"5,keyasint,omitempty"`
	Tables [][]int `cbor:"6,keyasint,omitempty"`
}

func (r report) of(program string) standing {
	if i := slices.IndexFunc(r.Standings, func(s standing) bool { return s.Program == program }); i >= 0 {
		return r.Standings[i]
	}
	return standing{}
}

func (r report) encode() []byte {
	data, _ := cbor.Marshal(r) // has nothing that could fail
	if len(data) > maxReport {
		r.Standings = slices.Clone(r.Standings)
		for i := range r.Standings {
			r.Standings[i].Tables = nil
		}
		data, _ = cbor.Marshal(r)
	}
	return data
}

// decodeReport takes one that is damaged, or beyond the limits, as saying nothing.
func decodeReport(data []byte) (r report) {
	if cbor.Unmarshal(data, &r) != nil || len(r.Standings) > 2 || slices.ContainsFunc(r.Standings, func(s standing) bool {
		return len(s.Problems) > order.MaxClasses+order.MaxApplets || len(s.Tables) > order.MaxClasses || s.Stage != "" && !slices.Contains(stages, s.Stage)
	}) {
		return report{}
	}
	return r
}

// reports has each router's, and decodes only those that change.
type reports map[addressing.Domain]decoded

type decoded struct {
	data []byte
	report
}

func (all reports) update(flooded map[addressing.Domain][]byte) {
	maps.DeleteFunc(all, func(name addressing.Domain, _ decoded) bool { return flooded[name] == nil })
	for name, data := range flooded {
		if !bytes.Equal(data, all[name].data) {
			all[name] = decoded{data, decodeReport(data)}
		}
	}
}

// filled returns a table with the shortest path wherever it has no hop.
func filled(table, shortest algorithm.Table) algorithm.Table {
	full := slices.Clone(shortest)
	for to, hop := range table {
		if hop != algorithm.None() {
			full[to] = hop
		}
	}
	return full
}

// nextRouters returns a table as a report has it.
func nextRouters(table algorithm.Table, self int) []int {
	next := make([]int, len(table))
	for to, hop := range table {
		if next[to] = hop.Router; hop == algorithm.None() {
			next[to] = self
		}
	}
	return next
}
