package agent

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent/internal/activity"
	"github.com/nira/nira/hostagent/internal/detour"
	"github.com/nira/nira/hostagent/internal/ordinary"
	"github.com/nira/nira/hostagent/internal/packets"
	"github.com/nira/nira/hostagent/internal/profiles"
	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/hostagent/internal/uplink"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/notary"
	"github.com/nira/nira/internal/overlay"
	"github.com/nira/nira/internal/overlay/hostside"
	"github.com/nira/nira/internal/probe"
	"github.com/nira/nira/internal/publish"
	"github.com/nira/nira/internal/resolver"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/transport"
	"github.com/nira/nira/nrls"
)

// Run runs an agent until the context ends.
func Run(ctx context.Context, cfg *config.Agent, log *slog.Logger) (err error) {
	keys.WarnIfExposed(log, cfg.KeyFile, cfg.NRLS.KeyFile)
	a := newAgent(cfg, log)
	if cfg.NRLS.RootHints != "" {
		if a.nrls.Hints, err = nrls.ReadHints(cfg.NRLS.RootHints); err != nil {
			return err
		}
	}
	if a.saver.DB, err = store.Open(cfg.Data, "agent"); err != nil {
		return err
	}
	defer a.saver.DB.Close()
	if a.checker, err = notary.NewChecker(time.Now, a.saver, log); err != nil {
		return err
	}
	a.checker.SetRoots(cfg.Trust.Roots)
	if a.api, err = api.Listen(cfg.Socket, "agent", a.serveStatus); err != nil {
		return err
	}
	defer a.api.Close()
	if err := a.startPolicy(); err != nil {
		return err
	}
	if err := a.startKeys(); err != nil {
		return err
	}
	a.addHandlers()
	a.api.Collect(a.checker)
	a.probes = a.api.Counter("nira_agent_probes_total", "Probes sent.").WithLabelValues()
	if a.prober, err = probe.Open(steering.Exempt); err != nil {
		return err
	}
	defer a.prober.Close()
	if a.port, err = session.Listen(cfg.Key, steering.Exempt); err != nil {
		return err
	}
	defer a.port.Close()
	if a.device, err = packets.Open(a.identity); err != nil {
		return err
	}
	defer a.device.Close()
	dropped := func(err error) {
		a.refusals.Do(func() { a.log.Warn("dropped a packet from a transit", "reason", err) })
	}
	if a.detour, err = detour.Open(steering.Exempt, dropped); err != nil {
		return err
	}
	defer a.detour.Close()
	if a.keeper, err = kernel.Open(steering.Mark(), log); err != nil {
		return err
	}
	defer a.keeper.Close()
	watcher, err := activity.Open(steering.Mark().Table, a.identity)
	if err != nil {
		return err
	}
	defer watcher.Close()
	if a.counts, err = activity.OpenFlows(steering.Mark().Table); err != nil {
		return err
	}
	defer a.counts.Close()
	endpoint, err := transport.Listen(cfg.Key, nil)
	if err != nil {
		return err
	}
	defer endpoint.Close()
	if cfg.Interface == "" {
		if a.machine, err = ordinary.Open(cfg.Uplinks, steering.Mark().Protocol); err != nil {
			return err
		}
		defer a.machine.Close()
	}
	if err := a.restoreExposure(endpoint.Port()); err != nil {
		return err
	}
	if err := a.restore(time.Now()); err != nil {
		return err
	}
	a.lookUpNewSources(ctx)
	listeners, err := dnsserver.Listen(cfg.Resolver.Listen, 1)
	if err != nil && cfg.Resolver.Optional {
		log.Warn(`programs cannot ask the agent for names; use "nira resolve NAME", or give --resolver another address`, "error", err)
		listeners = &dnsserver.Sockets{}
	} else if err != nil {
		return err
	}
	log.Info("agent started", "name", cfg.Name, "identity", a.identity, "interface", cfg.Interface)
	return a.run(ctx, endpoint, listeners, watcher)
}

func newAgent(cfg *config.Agent, log *slog.Logger) *agent {
	a := &agent{
		config: cfg, identity: identity.Of(keys.PublicOf(cfg.Key)), boot: 1 + rand.Uint64N(1<<53), log: log, loop: loop.New(),
		saver:      store.NewSaver(nil),
		policyFile: &profiles.File{Path: cfg.PolicyFile}, bound: make(chan struct{}, 1), doubted: make(chan struct{}, 1),
		peers: map[config.Name]*peer{}, identities: map[netip.Addr]*peer{}, keyring: map[uint32]*peer{}, diagnoses: map[uint32]*diagnosing{},
	}
	a.tunnels = overlay.NewNode(cfg.Key, log)
	a.refusals.Interval = time.Second
	a.nrls = &nrls.Client{
		Servers: config.Addresses(cfg.NRLS.Servers), Zone: string(cfg.NRLS.Zone), Resolvers: config.Addresses(cfg.NRLS.Resolvers),
		Routes: func(server nrls.Host) []nrls.Route { return a.side.Load().RoutesTo(server) }, Mark: steering.Exempt, Lease: cfg.NRLS.Lease,
	}
	a.publisher = publish.New(cfg.NRLS, func(ctx context.Context, server netip.AddrPort, h nrls.Host) error {
		return a.nrls.Publish(ctx, server, string(cfg.NRLS.Zone), nrls.Key(cfg.NRLS.Key), h)
	}, log)
	return a
}

// follow keeps the view up to date: from the border, or else from the machine.
func (a *agent) follow(ctx context.Context, endpoint *transport.Endpoint) error {
	if a.machine != nil {
		return a.machine.Run(ctx, func(uplinks []ordinary.Uplink) { a.loop.Post(func() { a.onUplinks(uplinks) }) })
	}
	host, _, _ := strings.Cut(string(a.config.Name), ".")
	uplink.Uplink{
		Endpoint: endpoint, Host: addressing.Domain(host), Interface: string(a.config.Interface), Key: a.config.BorderKey, Name: a.config.Border, Checker: a.checker,
		Changed:  func(view uplink.View) { a.loop.Post(func() { a.onView(view) }) },
		Answered: func(m exposure.Message) { a.loop.Post(func() { a.onReceipts(m) }) },
		Lost:     func(reason error) { a.loop.Post(func() { a.onLost(reason) }) },
	}.Run(ctx)
	return nil
}

func (a *agent) run(ctx context.Context, endpoint *transport.Endpoint, listeners *dnsserver.Sockets, watcher *activity.Watcher) error {
	tasks, ctx := errgroup.WithContext(ctx)
	names := resolver.Resolver{Zone: a.config.NRLS.Scope, NRLS: a.nrls, Choose: a.resolve, Name: a.nameOf, Resolver: a.config.Resolver}
	for _, task := range []func(context.Context){
		a.publisher.Run, a.upkeep, a.keepPinholes, a.watchTrust, a.followSources,
		func(ctx context.Context) { a.saver.Run(ctx, a.noteSaving) },
		func(ctx context.Context) { a.port.Serve(ctx, func(x *session.Exchange) { a.serveExchange(ctx, x) }) },
		func(ctx context.Context) {
			watcher.Poll(ctx, func(r activity.Reading) { a.loop.Post(func() { a.onReading(r) }) })
		},
	} {
		tasks.Go(func() error { task(ctx); return nil })
	}
	tasks.Go(func() error { return a.follow(ctx, endpoint) })
	tasks.Go(func() error { return a.api.Serve(ctx) })
	if a.config.Tunnel != nil {
		a.api.Collect(a.tunnels)
		tasks.Go(func() error { hostside.Follow(ctx, a.tunnels, a.config, a.log); return nil })
	}
	tasks.Go(func() error { return a.detour.Run(ctx) })
	tasks.Go(func() error { return a.keeper.Watch(ctx) })
	tasks.Go(func() error { return listeners.Serve(ctx, dnsserver.Service{Handle: names.Handle}) })
	tasks.Go(func() error {
		return a.prober.Receive(ctx, func(r probe.Result) { a.loop.Post(func() { a.onICMP(r) }) })
	})
	tasks.Go(func() error {
		return a.port.Receive(ctx, func(arrival session.Arrival) { a.loop.Post(func() { a.onDatagram(arrival) }) })
	})
	tasks.Go(func() error {
		return a.device.Receive(ctx, func(packet []byte, mark uint32) { a.loop.Post(func() { a.onPacket(time.Now(), packet, mark) }) })
	})
	tasks.Go(func() error {
		return watcher.Listen(ctx, func(packet []byte, mark uint32) {
			if knock, flow, ok := packets.ReadKnock(packet); ok {
				a.loop.Post(func() { a.onKnock(knock, flow) })
			} else if syn, at := slices.Clone(packet), time.Now(); packets.OpeningSYN(syn) {
				a.loop.Post(func() { a.onOpening(at, syn, mark) })
			}
		})
	})
	go a.loop.Forward(a.keeper.Changed(), func() { a.stale = true })
	a.loop.Run(ctx, func(now time.Time) time.Time { return a.flush(ctx, now) })

	err := tasks.Wait()
	if errors.Is(err, context.Canceled) {
		err = nil
	}
	for _, p := range a.peers {
		a.saver.Put(savePeer(p))
	}
	return errors.Join(err, a.saver.Write())
}
