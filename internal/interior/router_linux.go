package interior

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/interior/discovery"
	"github.com/nira/nira/internal/interior/flood"
	"github.com/nira/nira/internal/interior/linkstate"
	"github.com/nira/nira/internal/interior/node"
	"github.com/nira/nira/internal/interior/ports"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/recent"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/transport"
)

// The UDP ports, which only link-local addresses may use.
const (
	SessionPort = 6475
	BeaconPort  = 6476
)

const maxAdjacent = linkstate.MaxPorts * linkstate.MaxPeers

// Router wraps a node with sockets. Any goroutine may call its methods.
type Router struct {
	name   addressing.Domain // folded
	config *config.Interior  // as it was at the start
	log    *slog.Logger
	saver  *store.Saver
	loop   *loop.Loop

	ports    *ports.Watcher
	beacons  *beacons
	endpoint *transport.Endpoint

	meetings   *recent.Map[linkstate.End, *rate.Limiter] // by the other router and our interface
	wishes     wishes
	rejections rejections
	view       atomic.Pointer[View]
	provide    atomic.Pointer[func([32]byte) []byte]
	// listeners has a channel for each subscriber.
	listeners sync.Map

	// The rest is the loop's.
	ctx      context.Context
	node     *node.Node
	devices  map[string]ports.Device
	sessions map[node.Session]*session
	draft    draft
	followed int // the OwnRevision that the sessions were last matched to
	// problems are lasting failures, by their subject.
	problems map[string]string
}

// Open opens the sockets of a border that has an interior. The saver keeps the operator's configuration, and may be nil.
func Open(cfg *config.Border, saver *store.Saver, log *slog.Logger) (_ *Router, err error) {
	in, now := cfg.Interior, time.Now()
	r := &Router{
		name: in.Router.Fold(), config: in, log: log, saver: saver, loop: loop.New(), wishes: newWishes(in),
		devices: map[string]ports.Device{}, sessions: map[node.Session]*session{}, problems: map[string]string{},
	}
	r.rejections.log, r.meetings = log, recent.New[linkstate.End, *rate.Limiter](maxAdjacent)
	defer func() {
		if err != nil {
			r.Close()
		}
	}()
	c := node.Config{
		Discovery: discovery.Config{
			Router: r.name, Secret: in.Signer.Key.Seed(), Grace: cfg.RestartGrace, MaxHoldDown: cfg.MaxHoldDown,
			Send: r.sendBeacon, Probe: r.probe, Behind: func() bool { return r.beacons.echoes.Unread() },
		},
		// The border needs time to hear from its neighbours before it can share what it did.
		Flood: flood.Config{Signer: in.Signer, Verifier: in.Verifier, Grace: max(cfg.RestartGrace, time.Minute), Changed: r.noteChange, Rejected: r.rejections.note},
	}
	var names []string
	for _, i := range in.Interfaces {
		names = append(names, string(i.Name))
		c.Discovery.Ports = append(c.Discovery.Ports, discovery.Port{Name: string(i.Name), Shared: i.Shared, Priority: uint8(i.Priority)})
	}
	var devices map[string]ports.Device
	if r.node, err = node.New(now, c); err != nil {
		return nil, fmt.Errorf("the interior's certificate: %w", err)
	} else if r.ports, devices, err = ports.Open(names); err != nil {
		return nil, err
	} else if r.beacons, err = openBeacons(); err != nil {
		return nil, err
	} else if r.endpoint, err = transport.ListenLanes(in.Signer.Key, protocol, SessionPort, lanes, r.beacons.admit, r.beacons.source); err != nil {
		return nil, err
	} else if err = r.restore(now); err != nil {
		return nil, err
	}
	for name, d := range devices {
		r.setDevice(name, d)
	}
	r.view.Store(&View{})
	r.publish(now)
	return r, nil
}

// Close releases the sockets. The kernel goes on forwarding, and answering the neighbours' probes.
func (r *Router) Close() {
	if r.endpoint != nil {
		r.endpoint.Close()
	}
	if r.beacons != nil {
		r.beacons.close()
	}
	if r.ports != nil {
		r.ports.Close()
	}
}

// Run speaks the protocol until the context ends.
func (r *Router) Run(ctx context.Context) error {
	tasks, ctx := errgroup.WithContext(ctx)
	r.ctx = ctx
	tasks.Go(func() error {
		return r.ports.Run(ctx,
			func(name string, d ports.Device) { r.loop.Post(func() { r.setDevice(name, d) }) },
			func(err error) { r.loop.Post(func() { r.noteProblem("interfaces", err) }) })
	})
	tasks.Go(func() error { return r.hearBeacons(ctx) })
	tasks.Go(func() error { return r.hearAnswers(ctx) })
	tasks.Go(func() error {
		if err := r.endpoint.AcceptLanes(ctx, r.answer); ctx.Err() == nil {
			return err
		}
		return nil
	})
	go r.loop.Forward(r.wishes.wake, func() {})
	r.loop.Run(ctx, r.flush)
	return tasks.Wait()
}

// flush publishes before it signs or sends, since local repair waits for the view.
func (r *Router) flush(now time.Time) time.Time {
	r.takeProperties()
	r.node.Advance(now)
	publishAt := r.publish(now)
	next := deadline.Earliest(publishAt, r.node.Flush(now))
	if r.followed != r.node.OwnRevision {
		r.followed = r.node.OwnRevision
		r.matchSessions()
	}
	if r.takeBodies(now) {
		return now
	}
	return next
}

func (r *Router) setDevice(name string, d ports.Device) {
	old, now := r.devices[name], time.Now()
	r.devices[name] = d
	r.beacons.setInterfaces(r.devices)
	if d.Index != old.Index {
		r.node.Discovery.SetCarrier(now, name, discovery.Carrier{})
	}
	var c discovery.Carrier
	if d.Carrier && d.Address.IsValid() {
		c = discovery.Carrier{Address: d.Address, MAC: d.MAC}
	}
	r.node.Discovery.SetCarrier(now, name, c)
	r.wishes.change(func() { r.wishes.propertiesStale = true })
}

// setNeighbours tells the kernel where the far ends of one-way links are.
func (r *Router) setNeighbours() {
	want := map[kernel.Neighbour]bool{}
	for _, l := range r.node.Links {
		for _, a := range l.Adjacencies {
			if a.MAC != [6]byte{} {
				want[kernel.Neighbour{Index: r.devices[l.Name].Index, Address: a.Address, MAC: a.MAC}] = true
			}
		}
	}
	r.ports.SetNeighbours(want)
}

// noteProblem logs a failure when it starts or changes. nil ends it.
func (r *Router) noteProblem(subject string, err error) {
	if err == nil {
		delete(r.problems, subject)
	} else if r.problems[subject] != err.Error() {
		r.problems[subject] = err.Error()
		r.log.Warn("the interior has a problem", "with", subject, "err", err)
	}
}

// VerifyModule is the function of that name, with this router's authorities.
func (r *Router) VerifyModule(signed []byte) ([]byte, error) {
	return VerifyModule(r.config.Verifier, signed)
}
