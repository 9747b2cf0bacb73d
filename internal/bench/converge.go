package main

import (
	"context"
	"fmt"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/interior/simulate"
)

// convergence starts all the routers of a simulated interior at once.
func (b *bench) convergence(ctx context.Context) error {
	const routers = 500
	start := time.Now()
	r, err := simulate.Converge(routers, 1)
	if err != nil {
		return err
	}
	heading(fmt.Sprintf("a simulated interior of %d routers and %d links", routers, r.Links))
	row("time to converge, on wires of 1 ms, ms", []float64{api.Milliseconds(r.Time)}, 0)
	row("advertisements sent by each router", []float64{float64(r.Adverts) / routers}, 0)
	row("time to simulate, s", []float64{time.Since(start).Seconds()}, 0)
	return ctx.Err()
}
