// Package border is the router daemon. It speaks TIPP with its neighbours and
// its hosts, and BGP in the Core, and has the kernel forward by the result.
package border

import (
	"context"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nira/nira/border/internal/blocks"
	"github.com/nira/nira/border/internal/contracts"
	"github.com/nira/nira/border/internal/failures"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/transport"
	"github.com/nira/nira/tipp"
)

// Run runs the border that a file configures, until the context ends. Its
// routes stay in the kernel, for the next run to adopt.
func Run(ctx context.Context, configFile string, log *slog.Logger) error {
	cfg, err := config.Load(configFile, config.DecodeBorder)
	if err != nil {
		return err
	}
	r := newRouter(cfg, log)
	if r.db, err = store.Open(cfg.Data, "border"); err != nil {
		return err
	}
	defer r.db.Close()
	if r.api, err = api.Listen(cfg.Socket, "border", r.serveStatus); err != nil {
		return err
	}
	defer r.api.Close()
	r.api.V1.GET("/lookup", api.HandleLookup(r.serveLookup))
	if r.kernel, err = forwarder.OpenKernel(log); err != nil {
		return err
	}
	defer r.kernel.Close()
	errorCounts := r.api.Counter("nira_border_route_errors_total", "ICMPv6 errors for packets that could not be forwarded.", "result")
	if r.failures, err = failures.New(cfg.Domain, errorCounts); err != nil {
		return err
	}
	defer r.failures.Close()
	if r.endpoint, err = transport.Listen(tipp.Port, cfg.Key); err != nil {
		return err
	}
	defer r.endpoint.Close()
	if r.blocks, err = blocks.Load(r.db); err != nil {
		return err
	}
	stored, err := contracts.Load(r.db, cfg, time.Now())
	if err != nil {
		return err
	}
	if err := r.addNeighbours(stored); err != nil {
		return err
	}
	log.Info("border started", "domain", cfg.Domain, "neighbours", len(r.ports.Neighbours))
	return r.run(ctx)
}

func (r *router) run(ctx context.Context) error {
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return r.api.Serve(ctx) })
	tasks.Go(func() error { return r.kernel.Watch(ctx) })
	tasks.Go(func() error { return r.failures.AnswerNames(ctx) })
	tasks.Go(func() error { return r.accept(ctx) })
	tasks.Go(func() error {
		if err := r.failures.Report(r.kernel.ReadFailed); ctx.Err() == nil {
			return err
		}
		return nil
	})
	if r.core != nil {
		tasks.Go(func() error { return r.core.Run(ctx) })
		go r.loop.Forward(r.core.Changed(), r.onCore)
	}
	go r.endpoint.Advertise(ctx, string(r.config.LAN))
	go r.loop.Forward(r.kernel.Changed(), func() { r.onKernel(ctx) })

	r.onKernel(ctx)
	r.loop.Run(ctx, r.flush)
	r.closeSessions()
	r.kernel.Close()
	return tasks.Wait()
}
