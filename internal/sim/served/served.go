// Package served chooses the API that the page gets for a simulation.
package served

import (
	"context"
	"net/http"

	"github.com/nira/nira/internal/lab/limits"
	"github.com/nira/nira/internal/playground"
	"github.com/nira/nira/internal/sim/atlas"
	"github.com/nira/nira/internal/sim/live"
	"github.com/nira/nira/internal/sim/study"
)

// Handler plays with a topology that a lab could run, until the context ends, and explores any other.
func Handler(ctx context.Context, name string, s *study.Study) (http.Handler, error) {
	if playable := s.Topology != nil && limits.Fits(s.Topology) == nil && s.Budget != study.All; !playable {
		return atlas.Handler(ctx, name, s), nil
	}
	internet, err := live.New(ctx, s.Graph(), s.Topology, s.Seed, s.Unsigned() == "")
	if err != nil {
		return nil, err
	}
	go internet.Run(ctx)
	return playground.Handler("sim", name, internet), nil
}
