// Package publish keeps a host's or a domain's records on each of its NRLS servers.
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
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/nrls"
)

const (
	firstRetry, lastRetry = 100 * time.Millisecond, 10 * time.Second
	// The records are sent again to renew their lease, and to mend a server that has lost them.
	maxRefresh = 10 * time.Minute
)

// Publisher is safe for concurrent use.
type Publisher struct {
	send    func(context.Context, netip.AddrPort, nrls.Host) error
	log     *slog.Logger
	refresh time.Duration

	mu      sync.Mutex
	want    *nrls.Host // nil until there is something to say
	servers []*server
	pace    pace
	waiting *time.Timer // nil unless newer records are being held back
}

type server struct {
	address netip.AddrPort
	wake    chan struct{}
	has     *nrls.Host
	failure string
}

// New returns a Publisher that updates one server with send.
func New(cfg config.AgentNRLS, send func(context.Context, netip.AddrPort, nrls.Host) error, log *slog.Logger) *Publisher {
	p := &Publisher{send: send, log: log, refresh: min(maxRefresh, cfg.Lease/3), pace: pace{downEvery: cfg.PublishDown, random: rand.Float64}}
	for _, s := range cfg.Servers {
		p.servers = append(p.servers, &server{address: s.AddrPort, wake: make(chan struct{}, 1)})
	}
	return p
}

// Set gives the records that the servers should soon have, and the ends of the
// withdrawn addresses. A server that is behind is tried at once, so call it too when
// a route to one may have come back.
func (p *Publisher) Set(h nrls.Host, withdrawn map[netip.Addr]time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.waiting != nil {
		p.waiting.Stop()
		p.waiting = nil
	}
	if reflect.DeepEqual(p.want, &h) {
		p.pace.cancel()
	} else if wait := p.pace.wait(time.Now(), p.want, h, withdrawn); wait <= 0 {
		p.release(h)
	} else {
		p.holdBack(h, wait)
	}
	p.wake()
}

// SetNow is Set without the random wait, for a name that is not one of a crowd.
func (p *Publisher) SetNow(h nrls.Host) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.waiting != nil || !reflect.DeepEqual(p.want, &h) {
		p.release(h)
	}
	p.wake()
}

func (p *Publisher) holdBack(h nrls.Host, wait time.Duration) {
	var timer *time.Timer
	timer = time.AfterFunc(wait, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.waiting == timer {
			p.release(h)
			p.wake()
		}
	})
	p.waiting = timer
}

func (p *Publisher) release(h nrls.Host) {
	p.want, p.waiting = &h, nil
	p.pace.released(time.Now())
}

func (p *Publisher) wake() {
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
		status := api.Server{Address: s.address, Published: s.has != nil && s.has == p.want && p.waiting == nil, Reason: s.failure}
		if p.waiting != nil && s.failure == "" {
			status.Reason = "a change waits until " + p.pace.due.Format(time.TimeOnly) + ", so that hosts do not all update at once"
		}
		list = append(list, status)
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
		wait := p.refresh
		if !p.update(ctx, s) {
			wait, backoff = backoff, min(2*backoff, lastRetry, p.refresh)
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
