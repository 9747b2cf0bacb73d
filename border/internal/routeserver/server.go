package routeserver

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/probe"
	"github.com/nira/nira/internal/reach"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls"
)

const (
	// stateBucket says that the kernel may have our state. namesBucket has the names under
	// hard rules, so that a restart lifts none.
	stateBucket, namesBucket = "route_server", "ruled_names"
	// watchEvery is the time between two looks for new connections, while any name is in use.
	watchEvery = 250 * time.Millisecond
	// retryUsed is the time between two trials of a route that carries UDP.
	retryUsed = time.Second
	// retry is the pause after a change that the kernel refused.
	retry = time.Second
)

// Server is safe for concurrent use.
type Server struct {
	db      *store.DB
	api     *api.Service
	log     *slog.Logger
	problem func(error)
	loop    *loop.Loop
	keeper  *kernel.Keeper
	prober  *probe.Prober
	names   atomic.Pointer[names]
	side    atomic.Pointer[reach.Side]

	// The rest belongs to the loop.
	choices
	ctx     context.Context
	started bool // the border has given the site
	stored  map[string]nrls.Host
	lookups map[config.Name]*lookup
	opened  map[netip.Addr]uint64
	waiters loop.Waiters

	applied                  plan
	rerouted                 bool // the exits' tables may be out of date
	newRules                 bool
	watchAt, retryAt, usedAt time.Time
}

// Open adds the server's routes to the API. It tells a function of each attempt to change the kernel.
func Open(db *store.DB, service *api.Service, log *slog.Logger, problem func(error)) (s *Server, err error) {
	s = &Server{db: db, api: service, log: log, problem: problem, loop: loop.New(), choices: newChoices(), lookups: map[config.Name]*lookup{}}
	s.names.Store(&names{})
	if s.stored, err = store.Load[nrls.Host](db, namesBucket); err != nil {
		return nil, err
	} else if _, marked, _ := store.Get[bool](db, stateBucket, "on"); !marked {
		if err := db.Write(store.Put(stateBucket, "on", true)); err != nil {
			return nil, err
		}
	}
	if s.keeper, err = kernel.Open(keeperMark(), log); err != nil {
		return nil, err
	} else if s.prober, err = probe.Open(0); err != nil {
		s.keeper.Close()
		return nil, err
	}
	service.V1.GET("/routes/:name", s.named(s.serveRoutes))
	service.V1.GET("/resolve/:name", s.named(s.serveResolve))
	return s, nil
}

// Remove takes from the kernel what an earlier run as a route server left, if there was one.
func Remove(db *store.DB, log *slog.Logger) error {
	if _, marked, err := store.Get[bool](db, stateBucket, "on"); !marked {
		return err
	}
	keeper, err := kernel.Open(keeperMark(), log)
	if err != nil {
		return err
	}
	defer keeper.Close()
	if err := errors.Join(keeper.Apply(kernel.State{}), applyRules(nil), applyWays(nil)); err != nil {
		return err
	}
	return db.Write(store.Clear(stateBucket), store.Clear(namesBucket))
}

// Set gives the present state. Only one goroutine may call it.
func (s *Server) Set(site Site) {
	site.Chains = slices.Clone(site.Chains)
	s.useServers(site.NRLS)
	s.loop.Post(func() {
		s.newRules = s.newRules || s.started && !reflect.DeepEqual(site.Profiles, s.site.Profiles)
		s.setSite(site)
		s.side.Store(&reach.Side{Own: s.own, Down: s.down})
		for name, host := range s.stored {
			if !s.started {
				_, _ = s.learn(time.Now(), config.Name(name), host) // there was room for it before
			}
		}
		s.started, s.rerouted, s.watchAt = true, true, time.Now()
	})
}

// Run serves until the context ends. The kernel goes on translating after that.
func (s *Server) Run(ctx context.Context) error {
	defer s.keeper.Close()
	tasks, ctx := errgroup.WithContext(ctx)
	s.ctx = ctx
	tasks.Go(func() error { return s.keeper.Watch(ctx) })
	tasks.Go(func() error {
		return s.prober.Receive(ctx, func(r probe.Result) { s.loop.Post(func() { s.hear(r) }) })
	})
	go s.loop.Forward(s.keeper.Changed(), func() { s.stale, s.rerouted = true, true })
	s.loop.Run(ctx, s.flush)
	return tasks.Wait()
}

func (s *Server) flush(now time.Time) time.Time {
	if !s.started {
		return time.Time{} // an earlier run's table serves meanwhile
	}
	if deadline.Due(s.watchAt, now) {
		s.watchOpenings(now)
		s.watchUsed(now)
		s.watchAt = s.follow(now)
		if len(s.peers) > 0 {
			s.watchAt = now.Add(watchEvery)
		}
	}
	probes, next := s.step(now, s.moved)
	for _, pair := range probes {
		s.prober.Send(now, pair, probe.Tag{}, 0)
	}
	if s.stale || deadline.Due(s.retryAt, now) {
		s.stale, s.retryAt = false, time.Time{}
		err := s.apply()
		if s.problem(err); err != nil {
			s.rerouted, s.retryAt = true, now.Add(retry)
		}
		s.save()
	}
	s.waiters.Wake(now) // after the kernel, so no host has an address before its translation
	return deadline.Earliest(next, s.watchAt, s.retryAt)
}

func (s *Server) apply() (err error) {
	p := s.plan()
	if s.rerouted {
		links, linkErr := s.keeper.Links()
		s.rerouted, err = false, errors.Join(linkErr, applyWays(p.ways(links)), applyRules(p.exits))
	}
	if err = errors.Join(err, s.keeper.Apply(kernel.State{Filter: p.table()})); err != nil {
		return err
	}
	if all := s.newRules; all || p.kills(s.applied) {
		go func() { // a large table takes long to read
			if err := release(func(flow target, asked netip.Addr) bool { return all || p.dead(flow, asked) }); err != nil {
				s.log.Warn("some connections stay on a failed route", "error", err)
			}
		}()
	}
	s.applied, s.newRules = p, false
	return nil
}

// save stores the names under hard rules. After a failure, the next change tries again.
func (s *Server) save() {
	var changes []store.Change
	ruled := map[string]nrls.Host{}
	for name, p := range s.peers {
		if p.hard() {
			if ruled[string(name)] = p.host; !reflect.DeepEqual(p.host, s.stored[string(name)]) {
				changes = append(changes, store.Put(namesBucket, string(name), p.host))
			}
		}
	}
	for name := range s.stored {
		if _, kept := ruled[name]; !kept {
			changes = append(changes, store.Delete(namesBucket, name))
		}
	}
	if err := s.db.Write(changes...); err != nil {
		s.log.Error("the names under hard rules are not stored; free some disk space", "error", err)
		return
	}
	s.stored = ruled
}

func (s *Server) moved(p *peer, change choice.Switch) {
	s.log.Info("route changed", "name", p.name, "route", cmp.Or(change.To.Path.Join(">"), "none"), "cause", change.Cause, "reason", change.Reason)
	s.api.Publish(api.Event{Type: "route", Name: string(p.name), Path: change.To.Path, Cause: string(change.Cause), Reason: change.Reason})
}
