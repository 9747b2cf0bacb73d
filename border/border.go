// Package border is the router daemon. It speaks TIPP with its neighbours and
// its hosts, and BGP in the Core, and has the kernel forward by the result.
package border

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"golang.org/x/net/ipv6"
	"golang.org/x/sync/errgroup"

	"github.com/nira/nira/border/internal/blocks"
	"github.com/nira/nira/border/internal/contracts"
	"github.com/nira/nira/border/internal/failures"
	"github.com/nira/nira/border/internal/ledger"
	"github.com/nira/nira/border/internal/share"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/backend"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/icmp6"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/notary"
	"github.com/nira/nira/internal/overlay"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/transport"
)

// Run runs the border that a file configures, until the context ends. SIGHUP reloads
// the file. The tables stay in the kernel, and go on forwarding until the next run adopts them.
func Run(ctx context.Context, configFile string, log *slog.Logger) error {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	defer signal.Stop(hangUps)
	cfg, err := config.Load(configFile, config.DecodeBorder)
	if err != nil {
		return err
	}
	if keys.WarnIfExposed(log, cfg.KeyFile); cfg.Interior != nil {
		keys.WarnIfExposed(log, cfg.Interior.KeyFile)
	}
	r := newRouter(configFile, cfg, log)
	if r.db, err = store.Open(cfg.Data, "border"); err != nil {
		return err
	}
	defer r.db.Close()
	trustDB, err := store.Open(cfg.Data, "audit")
	if err != nil {
		return err
	}
	defer trustDB.Close()
	if err := r.openTrust(trustDB, notary.TamperOf(ctx)); err != nil {
		return err
	}
	if r.api, err = api.Listen(cfg.Socket, "border", r.serveStatus); err != nil {
		return err
	}
	defer r.api.Close()
	if r.kernel, err = backend.OpenKernel(log); err != nil {
		return err
	}
	defer r.kernel.Close()
	errorCounts := r.api.Counter("nira_border_route_errors_total", "ICMPv6 errors for packets that could not be forwarded.", "result")
	if r.failures, err = failures.New(cfg.Domain, errorCounts); err != nil {
		return err
	}
	defer r.failures.Close()
	if r.echoes, err = icmp6.Listen(0, ipv6.ICMPTypeEchoReply); err != nil {
		return err
	}
	defer r.echoes.Close()
	if r.endpoint, err = transport.Listen(cfg.Key, r.answer); err != nil {
		return err
	}
	defer r.endpoint.Close()
	r.tunnels.node = overlay.NewNode(cfg.Key, log)
	defer r.tunnels.close()
	r.api.Collect(r.tunnels.node)
	r.shares.Sharer = share.New(log, r.noter("shares", "not every link with a rate is shared"))
	if err := r.openInterior(); err != nil {
		return err
	}
	defer r.interior.close()
	stored, err := r.restore()
	if err != nil {
		return err
	}
	r.addHandlers()
	r.addTunnelHandlers()
	return r.run(ctx, stored, hangUps)
}

func (r *router) restore() (stored []contracts.Contract, err error) {
	if r.blocks, err = blocks.Load(r.db); err != nil {
		return nil, err
	} else if r.ledger, err = ledger.Open(r.db, r.kernel.Meters); err != nil {
		return nil, err
	} else if r.draining, err = store.Load[bool](r.db, drainBucket); err != nil {
		return nil, err
	} else if err = r.restoreTunnels(); err != nil {
		return nil, err
	}
	return r.loadContracts(r.config, r.tunnels.agreed)
}

func (r *router) run(ctx context.Context, stored []contracts.Contract, hangUps <-chan os.Signal) error {
	r.tasks, r.ctx = errgroup.WithContext(ctx)
	r.joinInterior()
	if err := r.start(stored); err != nil {
		return err
	}
	for _, task := range []func(context.Context) error{r.api.Serve, r.kernel.Watch, r.failures.AnswerNames, r.accept, r.hearEchoes, r.saveCounters, r.runEdge, r.watchTime, r.saveTrust, r.shares.Run} {
		r.tasks.Go(func() error { return task(r.ctx) })
	}
	r.tasks.Go(func() error {
		if err := r.failures.Report(r.kernel.ReadFailed); r.ctx.Err() == nil {
			return err
		}
		return nil
	})
	if address := r.config.Monitor; address != nil {
		r.tasks.Go(func() error { return r.api.Monitor(r.ctx, *address) })
	}
	go r.reloadOn(hangUps)
	go r.endpoint.Advertise(r.ctx, r.hasHosts)
	go r.loop.Forward(r.kernel.Changed(), r.onKernel)
	go r.loop.Forward(r.tunnels.node.Lost(), r.adoptTunnels)
	go r.loop.Forward(r.core.changed, r.onCore)

	r.loop.Run(r.ctx, r.flush)
	r.closeSessions()
	r.noteCounting(r.ledger.Save())
	return r.tasks.Wait()
}
