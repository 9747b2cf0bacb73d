package main

import (
	"context"
	"path"
	"path/filepath"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/interior/sandbox"
	"github.com/nira/nira/internal/interior/sandbox/moduletest"
)

// modules times each example from the snapshot to the checked table, with the module's start.
func (b *bench) modules(ctx context.Context) error {
	const routers, values, target = 500, 1000, 100
	heading("modules on 500 routers, in ms")
	for _, source := range []string{moduletest.LowestDelay, moduletest.WidestPath, moduletest.CostRisk} {
		wasm, err := moduletest.Build(filepath.Dir(b.program), source)
		if err != nil {
			return err
		}
		start := time.Now()
		module, err := sandbox.Compile(ctx, wasm)
		if err != nil {
			return err
		}
		row(path.Base(source)+": compiling, once", []float64{api.Milliseconds(time.Since(start))}, 0)
		var runs []float64
		for run := 0; run < 3*b.runs && err == nil; run++ {
			s := moduletest.Graph(uint64(run), routers, values)
			start := time.Now()
			_, err = module.Route(ctx, s)
			runs = append(runs, api.Milliseconds(time.Since(start)))
		}
		if module.Close(); err != nil {
			return err
		}
		row(path.Base(source)+": a run", runs, target)
	}
	return nil
}
