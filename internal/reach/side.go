package reach

import (
	"slices"

	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/nrls"
	"github.com/nira/nira/tipp"
)

// Side is our half of any route. It is never modified, so goroutines may share it.
type Side struct {
	Own  []choice.End
	Down []tipp.Link
}

// RoutesTo gives the NRLS client its routes, those known to have failed last. A nil Side has none.
func (s *Side) RoutesTo(server nrls.Host) []nrls.Route {
	if s == nil {
		return nil
	}
	var sound, broken []nrls.Route
	for _, route := range choice.Combine(s.Own, Ends(server), s.Down) {
		if way := (nrls.Route{Source: route.Pair().Src, Server: route.Pair().Dst}); route.Broken == (tipp.Link{}) {
			sound = append(sound, way)
		} else {
			broken = append(broken, way)
		}
	}
	return append(sound, broken...)
}

// DownLinks returns each link of some chains that has failed, once.
func DownLinks(chains []tipp.Chain, g tipp.UpGraph) (down []tipp.Link) {
	for _, c := range chains {
		for _, l := range tipp.Links(c.Segment) {
			if g.State(l) == tipp.Down && !slices.Contains(down, l) {
				down = append(down, l)
			}
		}
	}
	return down
}
