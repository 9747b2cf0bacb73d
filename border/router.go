package border

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/border/internal/blocks"
	"github.com/nira/nira/border/internal/contracts"
	"github.com/nira/nira/border/internal/failures"
	"github.com/nira/nira/border/internal/ledger"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/backend"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/icmp6"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/transport"
	"github.com/nira/nira/tipp"
)

// router turns events into TIPP's output, and that into messages and tables.
type router struct {
	file     string
	domain   addressing.Domain
	lan      string // where hosts may subscribe
	log      *slog.Logger
	ctx      context.Context
	tasks    *errgroup.Group
	loop     *loop.Loop
	db       *store.DB
	api      *api.Service
	endpoint *transport.Endpoint
	echoes   *icmp6.Socket
	failures *failures.Reporter
	blocks   *blocks.Blocks
	ledger   *ledger.Ledger
	trust    trustSide
	opened   chan struct{} // closed once customers and hosts may come

	dialling, answering *rate.Limiter // of customers

	reloading   sync.Mutex
	running     atomic.Pointer[config.Border]
	byInterface atomic.Pointer[map[string]*neighbour]
	answers     sync.Map // each adjacency's, by its token
	problems    sync.Map // of health, by their kind

	// The rest belongs to the loop.
	config     *config.Border
	kernel     *backend.Kernel
	speaker    *speaker.Speaker
	core       coreSide
	edge       edgeSide
	tunnels    tunnelSide
	shares     shareSide
	name       nameSide
	neighbours map[addressing.Domain]*neighbour // by folded name
	adjacent   map[addressing.Domain]*adjacency // likewise, with those in the Core
	watched    map[string]*adjacency            // by token
	draining   map[string]bool                  // by folded name
	hosts      map[keys.Public]*host
	tables     *forwarder.Tables
	owners     map[netip.Prefix]ledger.Account
	fallbacks  []string
	reported   map[side]bool // the links last said to be up
	unsaved    []store.Change
	waiting    []chan struct{} // for the next flush

	announcements announcementSide
	interior      interiorSide

	stale          bool // the kernel may not match the tables
	failed         bool // a provider's or a peer's session has ended since the last flush
	openAt, tickAt time.Time
	restUntil      time.Time
}

// side is a neighbour, in TIPP or in the Core.
type side struct {
	name addressing.Domain
	core bool
}

func newRouter(file string, cfg *config.Border, log *slog.Logger) *router {
	hearRouters(cfg.Uplinks, log) // before forwarding is turned on
	return &router{
		announcements: newAnnouncements(cfg),
		file:          file, domain: cfg.Domain, lan: subscribersLAN(cfg), edge: newEdge(cfg), config: cfg, log: log, loop: loop.New(), opened: make(chan struct{}),
		speaker: speaker.New(cfg.Speaker()), core: coreSide{changed: make(chan struct{}, 1), inherited: map[addressing.Domain]*inheritance{}},
		dialling: rate.NewLimiter(handshakeRate, handshakeBurst), answering: rate.NewLimiter(handshakeRate, handshakeBurst),
		neighbours: map[addressing.Domain]*neighbour{}, watched: map[string]*adjacency{}, hosts: map[keys.Public]*host{}, reported: map[side]bool{},
	}
}

// settle runs f in the loop, and returns once the kernel and the neighbours have what follows.
func (r *router) settle(f func() error) (err error) {
	done := make(chan struct{})
	r.loop.Post(func() { err, r.waiting = f(), append(r.waiting, done) })
	if stopped := r.loop.Wait(done); stopped != nil {
		return stopped
	}
	return err
}

// flush stores, then forwards, then tells. So no neighbour hears of a prefix
// that a restart would forget, or that the kernel cannot yet carry.
func (r *router) flush(now time.Time) time.Time {
	next := deadline.Earliest(r.tick(now), r.checkUplinks(now), r.followInterior(now))
	// New tables cost the same for one event as for a thousand. So after each, events
	// gather for as long as that took, unless one is the loss of a link that matters to others.
	if now.Before(r.restUntil) && !r.failed {
		return deadline.Earliest(next, r.restUntil)
	}
	out := r.speaker.Flush(now)
	out.Remember = slices.DeleteFunc(out.Remember, func(name addressing.Domain) bool { return r.interior.others.Of(name) != nil })
	r.remember(out)
	// News of a failure promises nothing, and hosts are waiting for it.
	urgent := len(out.Remember) == 0 && (r.failed || !out.Forwarding)
	changed := out.Forwarding || r.stale || r.refuse(now)
	if r.failed = false; urgent {
		r.tell(out, changed)
	}
	if changed {
		r.forward(now)
		r.steerCore()
	}
	if !urgent {
		r.tell(out, changed)
	}
	if changed {
		r.report()
		r.restUntil = time.Now().Add(time.Since(now))
	}
	for _, done := range r.waiting {
		close(done)
	}
	r.waiting = nil
	next = deadline.Earliest(next, out.Deadline, r.open(now), r.announce(now))
	r.serveLAN(changed || out.View)
	r.publishName(changed || out.View)
	return next
}

func (r *router) tell(out speaker.Output, changed bool) {
	if changed || out.View {
		r.shareInterior()
	}
	for _, e := range out.Messages {
		if n := r.neighbours[e.To.Fold()]; n.conn != nil {
			n.outbox.Send(e.Message)
		}
	}
	if out.View {
		for _, h := range r.hosts {
			h.update(r.speaker)
		}
	}
}

func (r *router) remember(out speaker.Output) {
	for _, name := range out.Remember {
		status, _ := r.speaker.Neighbour(name)
		if n := r.neighbours[name.Fold()]; n != nil {
			renewed := onlyRenewed(n.Memory, status.Memory)
			n.Memory = status.Memory
			if r.unsaved = append(r.unsaved, n.Save()); renewed {
				continue
			}
		} else {
			r.unsaved = append(r.unsaved, r.edge.uplinks[name.Fold()].save(status.Memory))
		}
		r.log.Info("prefixes changed", "neighbour", name, "prefixes", api.NewNeighbour(status, "", "").Prefixes)
		r.api.Publish(api.Event{Type: "addresses", Name: string(name)})
	}
	for _, name := range out.Ended {
		if n := r.neighbours[name.Fold()]; n != nil { // and not another router's
			r.removeNeighbour(n)
			r.unsaved = append(r.unsaved, contracts.Forget(name))
		}
	}
	if len(out.Ended) > 0 {
		r.cable(map[*neighbour]bool{})
	}
	// A full disk must not stop the router. The next change tries again.
	if len(out.Remember)+len(out.Ended) > 0 {
		r.note("store", "prefixes are not stored, and a restart may change them; free some disk space", r.save())
	}
}

// onlyRenewed reports whether two memories differ in their proofs alone.
func onlyRenewed(old, next speaker.Memory) bool {
	return slices.Equal(old.Granted, next.Granted) && slices.EqualFunc(old.Held, next.Held, func(a, b tipp.Chain) bool {
		a.Proof = b.Proof
		return reflect.DeepEqual(a, b)
	})
}

func (r *router) save() (err error) {
	if len(r.unsaved) > 0 {
		err = r.db.Write(r.unsaved...)
	}
	if err == nil {
		r.unsaved = nil
	}
	return err
}

// note logs an error, and keeps it for the health check until the same kind of work succeeds.
func (r *router) note(kind, text string, err error) {
	if err == nil {
		r.problems.Delete(kind)
		return
	}
	r.log.Error(text, "error", err)
	r.problems.Store(kind, fmt.Sprintf("%s: %v", text, err))
}

// report logs and publishes the links whose state is news.
func (r *router) report() {
	for _, n := range r.describeNeighbours() {
		key, up := side{n.Name, n.Relationship == "core"}, n.State == tipp.Up
		if r.reported[key] == up {
			continue
		} else if r.reported[key] = up; up {
			r.log.Info("link up", "neighbour", n.Name)
		} else {
			r.log.Warn("link down", "neighbour", n.Name, "reason", n.Reason)
		}
		r.api.Publish(api.Event{Type: "neighbour", Name: string(n.Name), State: string(n.State), Reason: n.Reason})
	}
}
