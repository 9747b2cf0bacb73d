// Package core gives a Core domain its routing table: from BGP, run by an embedded
// GoBGP, or from the kernel table that another daemon fills.
package core

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"sync"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/loop"
)

// Plan is what the border wants. It is not modified once given.
type Plan struct {
	config.Core
	// Carrier has the interfaces that work.
	Carrier  map[config.Interface]bool
	Draining map[addressing.Domain]bool // by folded name
	// RestartTime is how long neighbours are asked to wait for us, in seconds.
	RestartTime uint32
	// Restarting means that the kernel has gone on forwarding by an earlier run's table.
	Restarting bool
}

// Route is the way to a prefix.
type Route struct {
	Neighbour addressing.Domain
	// Lost means that it went with its session. It is still listed, so that an error can name the link.
	Lost bool
}

// Session is that of one link.
type Session struct {
	// Complete means that the neighbour has given all its routes.
	Established, Complete bool
	Problem               string
}

// State is what is known.
type State struct {
	Routes   map[netip.Prefix]Route
	Sessions map[config.Interface]Session
}

// Source is safe for concurrent use. Its AS, prefix and kernel table stay the same.
type Source struct {
	log     *slog.Logger
	changed func()
	wake    chan struct{}

	mu     sync.Mutex
	plan   Plan
	resets map[addressing.Domain]bool
	state  State
}

// New returns a source that Run starts. It calls changed when State has news.
func New(plan Plan, changed func(), log *slog.Logger) *Source {
	return &Source{
		log: log, changed: changed, wake: make(chan struct{}, 1), plan: plan, resets: map[addressing.Domain]bool{},
		state: State{map[netip.Prefix]Route{}, map[config.Interface]Session{}},
	}
}

// Run follows the plan until the context ends.
func (s *Source) Run(ctx context.Context) error {
	if s.current().KernelTable != 0 {
		return s.followTable(ctx)
	}
	return s.speakBGP(ctx)
}

// Set replaces the plan.
func (s *Source) Set(plan Plan) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.plan = plan
	loop.Signal(s.wake)
}

// Reset drops the routes that are held for a neighbour that turns out not to be restarting.
func (s *Source) Reset(name addressing.Domain) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.resets[name.Fold()] = true
	loop.Signal(s.wake)
}

func (s *Source) current() Plan {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.plan
}

// State returns a copy.
func (s *Source) State() State {
	s.mu.Lock()
	defer s.mu.Unlock()
	return State{maps.Clone(s.state.Routes), maps.Clone(s.state.Sessions)}
}

func (s *Source) update(f func(*State)) {
	s.mu.Lock()
	f(&s.state)
	s.mu.Unlock()
	s.changed()
}
