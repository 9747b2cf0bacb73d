// Package reach joins NRLS to the chooser, for the agent and the route server: a name's
// records become the far ends of routes, and routes become the client's ways to its servers.
package reach

import (
	"math"
	"slices"

	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/valley"
	"github.com/nira/nira/nrls"
)

// Ends returns a name's for the chooser. It puts an address without a segment after the rest, and last a
// segment that is said to be down.
func Ends(h nrls.Host) (ends []choice.End) {
	const unranked = math.MaxUint16 + 1
	for _, s := range h.Segments {
		end := choice.End{Addr: s.Prefix.Addr(), Segment: s.Segment, Priority: int(s.Priority)}
		if t := s.Transit; t != nil {
			end.Way = &choice.Way{Way: valley.Way{Host: t.Host, Near: t.Near, Far: end.Addr}, At: t.Domain}
			end.Addr = end.Way.Address()
		}
		if s.Down {
			end.Priority += unranked
		}
		ends = AddEnds(ends, end)
	}
	for _, addr := range h.Addresses {
		ends = AddEnds(ends, choice.End{Addr: addr, Priority: unranked})
	}
	return ends
}

// AddEnds leaves out an address that is listed already.
func AddEnds(ends []choice.End, more ...choice.End) []choice.End {
	for _, end := range more {
		if !slices.ContainsFunc(ends, func(e choice.End) bool { return e.Addr == end.Addr }) {
			ends = append(ends, end)
		}
	}
	return ends
}
