package border

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/border/internal/bgp"
	"github.com/nira/nira/border/internal/blocks"
	"github.com/nira/nira/border/internal/contracts"
	"github.com/nira/nira/border/internal/failures"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/fib"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/transport"
	"github.com/nira/nira/tipp"
)

// router turns events into TIPP's output, and that into messages and tables.
type router struct {
	config   *config.Border
	log      *slog.Logger
	loop     *loop.Loop
	db       *store.DB
	api      *api.Service
	endpoint *transport.Endpoint
	failures *failures.Reporter
	blocks   *blocks.Blocks
	core     *bgp.Speaker // nil outside the Core
	// byInterface is fixed before the loop starts.
	byInterface map[string]*neighbour

	// The rest belongs to the loop.
	kernel     *forwarder.Kernel
	speaker    *tipp.Speaker
	neighbours map[addressing.Domain]*neighbour // by folded name
	hosts      map[keys.Public]*host
	ports      forwarder.Ports
	tables     *forwarder.Tables
	stale      bool                       // the kernel may not match the tables
	failed     bool                       // a session has ended since the last flush
	reported   map[addressing.Domain]bool // the links last said to be up
	unsaved    []store.Change
}

func newRouter(cfg *config.Border, log *slog.Logger) *router {
	r := &router{
		config: cfg, log: log, loop: loop.New(), speaker: tipp.NewSpeaker(cfg.Speaker()), byInterface: map[string]*neighbour{},
		neighbours: map[addressing.Domain]*neighbour{}, hosts: map[keys.Public]*host{}, reported: map[addressing.Domain]bool{},
		ports: forwarder.Ports{LAN: string(cfg.LAN), Neighbours: map[addressing.Domain]forwarder.Port{}},
	}
	if cfg.Core != nil {
		r.core, r.ports.Transit = bgp.New(*cfg.Core, log), cfg.Core.Transit
	}
	for _, n := range r.coreNeighbours() {
		port := forwarder.Port{Interface: string(n.Interface), Address: n.Address, Sources: n.Sources}
		if len(port.Sources) == 0 {
			port.Sources = []netip.Prefix{addressing.Global()}
		}
		r.ports.Neighbours[n.Name.Fold()] = port
	}
	return r
}

func (r *router) coreNeighbours() []config.CoreNeighbour {
	if r.config.Core == nil {
		return nil
	}
	return r.config.Core.Neighbours
}

// onKernel follows a change to an interface, or to our routes.
func (r *router) onKernel(ctx context.Context) {
	r.stale = true
	for _, n := range r.neighbours {
		mtu, up := r.kernel.Interface(n.Interface)
		if up {
			r.speaker.SetMTU(n.Name, mtu)
		}
		r.setCarrier(ctx, n, up)
	}
	for _, n := range r.coreNeighbours() {
		_, up := r.kernel.Interface(string(n.Interface))
		r.core.SetCarrier(n.Name, up)
	}
	r.onCore()
}

func (r *router) onCore() {
	r.stale = true
	for _, n := range r.coreNeighbours() {
		r.report(n.Name, r.core.Established(n.Name), r.coreReason(n))
	}
}

// flush stores, then forwards, then tells. So no neighbour hears of a prefix
// that a restart would forget, or that the kernel cannot yet carry.
func (r *router) flush(now time.Time) time.Time {
	out := r.speaker.Flush(now)
	r.remember(out)
	// News of a failure promises nothing, and hosts are waiting for it.
	urgent := r.failed && len(out.Remember) == 0
	if r.failed = false; urgent {
		r.tell(out)
	}
	if out.Forwarding || r.stale {
		r.forward()
	}
	if !urgent {
		r.tell(out)
	}
	if out.Forwarding {
		for _, status := range r.speaker.Neighbours() {
			r.report(status.Name, status.Up, r.neighbours[status.Name.Fold()].reason(status))
		}
	}
	return out.Deadline
}

func (r *router) tell(out tipp.Output) {
	for _, e := range out.Messages {
		if conn := r.neighbours[e.To.Fold()].conn; conn != nil {
			conn.Send(e.Message)
		}
	}
	if out.View {
		for _, h := range r.hosts {
			h.update(r.speaker)
		}
	}
}

func (r *router) remember(out tipp.Output) {
	for _, name := range out.Remember {
		n := r.neighbours[name.Fold()]
		status, _ := r.speaker.Neighbour(name)
		n.Memory = status.Memory
		r.unsaved = append(r.unsaved, n.Save())
		r.log.Info("prefixes changed", "neighbour", name, "prefixes", api.NewNeighbour(status, "", "").Prefixes)
		r.api.Publish(api.Event{Type: "addresses", Name: string(name)})
	}
	for _, name := range out.Ended {
		r.removeNeighbour(r.neighbours[name.Fold()], errors.New("the contract has ended"))
		r.unsaved = append(r.unsaved, contracts.Forget(name))
	}
	if len(out.Remember)+len(out.Ended) == 0 {
		return
	}
	// A full disk must not stop the router. The next change tries again.
	if err := r.db.Write(r.unsaved...); err != nil {
		r.log.Error("prefixes are not stored, and a restart may change them; free some disk space", "error", err)
	} else {
		r.unsaved = nil
	}
}

func (r *router) forward() {
	r.stale, r.tables = false, fib.Build(r.speaker)
	if r.core != nil {
		for prefix, name := range r.core.Routes() {
			r.tables.Routing.Set(prefix, forwarder.NextHop{Action: forwarder.Forward, Neighbour: name, Down: !r.core.Established(name)})
		}
	}
	r.failures.SetTables(r.tables)
	if err := r.kernel.Apply(r.tables, r.ports); err != nil {
		r.log.Error("the kernel refused part of the tables; trying again", "error", err)
	}
}

// report logs and publishes a link's state, if that is news.
func (r *router) report(name addressing.Domain, up bool, reason string) {
	if r.reported[name] == up {
		return
	}
	r.reported[name] = up
	if up {
		r.log.Info("link up", "neighbour", name)
	} else {
		r.log.Warn("link down", "neighbour", name, "reason", reason)
	}
	r.api.Publish(api.Event{Type: "neighbour", Name: string(name), State: string(api.StateOf(up)), Reason: reason})
}
