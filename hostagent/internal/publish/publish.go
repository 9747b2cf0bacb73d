// Package publish keeps a host's records on each of its NRLS servers.
package publish

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"sync"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/nrls"
)

const (
	firstRetry, lastRetry = 100 * time.Millisecond, 10 * time.Second
	// refresh mends a server that has lost its data. One that has not writes nothing.
	refresh = 10 * time.Minute
)

// Publisher is safe for concurrent use.
type Publisher struct {
	send func(context.Context, netip.AddrPort, nrls.Host) error
	log  *slog.Logger

	mu      sync.Mutex
	want    *nrls.Host // nil until there is something to say
	servers []*server
}

type server struct {
	address netip.AddrPort
	wake    chan struct{}
	has     *nrls.Host
	failure string
}

// New returns a Publisher that updates one server with send.
func New(servers []netip.AddrPort, send func(context.Context, netip.AddrPort, nrls.Host) error, log *slog.Logger) *Publisher {
	p := &Publisher{send: send, log: log}
	for _, address := range servers {
		p.servers = append(p.servers, &server{address: address, wake: make(chan struct{}, 1)})
	}
	return p
}

// Set gives the records that the servers should have. A server that lacks them
// is tried at once, so call it too when a route to one may have come back.
func (p *Publisher) Set(h nrls.Host) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !reflect.DeepEqual(p.want, &h) {
		p.want = &h
	}
	for _, s := range p.servers {
		if s.has != p.want {
			loop.Signal(s.wake)
		}
	}
}

// Status says which servers agree.
func (p *Publisher) Status() []api.Server {
	p.mu.Lock()
	defer p.mu.Unlock()
	var list []api.Server
	for _, s := range p.servers {
		list = append(list, api.Server{Address: s.address, Published: s.has != nil && s.has == p.want, Reason: s.failure})
	}
	return list
}

// Run works until the context ends. A dead server delays no other.
func (p *Publisher) Run(ctx context.Context) {
	var all sync.WaitGroup
	for _, s := range p.servers {
		all.Go(func() { p.keep(ctx, s) })
	}
	all.Wait()
}

func (p *Publisher) keep(ctx context.Context, s *server) {
	var due <-chan time.Time
	for backoff := firstRetry; ; {
		select {
		case <-s.wake:
			backoff = firstRetry
		case <-due:
		case <-ctx.Done():
			return
		}
		wait := refresh
		if !p.update(ctx, s) {
			wait, backoff = backoff, min(2*backoff, lastRetry)
		}
		due = time.After(wait/2 + rand.N(wait/2)) // so that hosts drift apart
	}
}

func (p *Publisher) update(ctx context.Context, s *server) bool {
	p.mu.Lock()
	want := p.want
	p.mu.Unlock()
	err := p.send(ctx, s.address, *want)

	p.mu.Lock()
	defer p.mu.Unlock()
	if err != nil {
		if s.failure == "" && ctx.Err() == nil {
			p.log.Warn("not yet published; trying again", "server", s.address, "reason", err)
		}
		s.has, s.failure = nil, err.Error()
		return false
	}
	if s.has != want {
		p.log.Info("published", "server", s.address, "segments", len(want.Segments))
	}
	s.has, s.failure = want, ""
	return true
}
