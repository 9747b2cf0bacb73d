// Package hostagent is the daemon on a host. It learns the host's addresses from
// its border, publishes them in NRLS, chooses a route to each name that programs
// use, and leaves that route when it fails.
package hostagent

import (
	"context"
	"log/slog"
	"net/netip"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/probe"
	"github.com/nira/nira/hostagent/internal/publish"
	"github.com/nira/nira/hostagent/internal/resolver"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/hostagent/internal/uplink"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/transport"
	"github.com/nira/nira/nrls"
)

// Run runs the agent that a file configures, until the context ends. Its
// addresses, routes and hard rules stay in the kernel, for the next run to adopt.
func Run(ctx context.Context, configFile string, log *slog.Logger) error {
	cfg, err := config.Load(configFile, config.DecodeAgent)
	if err != nil {
		return err
	}
	a := newAgent(cfg, log)
	if a.db, err = store.Open(cfg.Data, "agent"); err != nil {
		return err
	}
	defer a.db.Close()
	if a.api, err = api.Listen(cfg.Socket, "agent", a.serveStatus); err != nil {
		return err
	}
	defer a.api.Close()
	a.addHandlers()
	if a.prober, err = probe.Open(steering.Exempt); err != nil {
		return err
	}
	defer a.prober.Close()
	if a.keeper, err = kernel.Open(steering.Mark(), log); err != nil {
		return err
	}
	defer a.keeper.Close()
	endpoint, err := transport.Listen(0, cfg.Key)
	if err != nil {
		return err
	}
	defer endpoint.Close()
	if err := a.restore(); err != nil {
		return err
	}
	sockets, err := dnsserver.Listen(cfg.Resolver.Listen)
	if err != nil {
		return err
	}
	log.Info("agent started", "name", cfg.Name, "interface", cfg.Interface)
	return a.run(ctx, endpoint, sockets)
}

func newAgent(cfg *config.Agent, log *slog.Logger) *agent {
	a := &agent{config: cfg, log: log, loop: loop.New(), peers: map[config.Name]*peer{}, flows: map[uint32]*flow{}, stale: true}
	a.nrls = &nrls.Client{Sources: a.sourcesFor, Mark: steering.Exempt}
	for _, server := range cfg.NRLS.Servers {
		a.nrls.Servers = append(a.nrls.Servers, server.AddrPort)
	}
	a.publisher = publish.New(a.nrls.Servers, func(ctx context.Context, server netip.AddrPort, h nrls.Host) error {
		return a.nrls.Publish(ctx, server, string(cfg.NRLS.Zone), nrls.Key(cfg.NRLS.Key), h)
	}, log)
	return a
}

func (a *agent) run(ctx context.Context, endpoint *transport.Endpoint, sockets *dnsserver.Sockets) error {
	tasks, ctx := errgroup.WithContext(ctx)
	host, _, _ := strings.Cut(string(a.config.Name), ".")
	border := uplink.Uplink{
		Endpoint: endpoint, Host: addressing.Domain(host), Interface: string(a.config.Interface), Key: a.config.BorderKey,
		Changed: func(view uplink.View) { a.loop.Post(func() { a.onView(view) }) },
		Lost:    func(reason error) { a.loop.Post(func() { a.onLost(reason) }) },
	}
	names := resolver.Resolver{Zone: a.config.NRLS.Zone, NRLS: a.nrls, Choose: a.resolve, Upstream: a.config.Resolver.Upstream}
	tasks.Go(func() error { border.Run(ctx); return nil })
	tasks.Go(func() error { a.publisher.Run(ctx); return nil })
	tasks.Go(func() error { return a.api.Serve(ctx) })
	tasks.Go(func() error { return a.keeper.Watch(ctx) })
	tasks.Go(func() error { return sockets.Serve(ctx, names.Handle, nil) })
	tasks.Go(func() error {
		return a.prober.Receive(ctx, func(r probe.Result) { a.loop.Post(func() { a.onResult(r) }) })
	})
	go a.loop.Forward(a.keeper.Changed(), func() { a.stale = true })
	a.loop.Run(ctx, a.flush)
	return tasks.Wait()
}
