// Package landns serves DNS to the LAN, on the border's addresses as they come and go. It
// takes no wildcard address, so the machine's own resolver keeps its port, and it answers
// nobody else, so it is no open resolver.
package landns

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/resolver"
)

// retry is the pause after an address could not be had.
const retry = time.Second

// LAN is whom to answer, and how.
type LAN struct {
	// Prefixes have the clients, and each has an address of the border's to listen on.
	Prefixes []netip.Prefix
	Resolver resolver.Resolver
}

// Server is safe for concurrent use.
type Server struct {
	lan     atomic.Pointer[LAN]
	changed chan struct{}
	problem func(error)
}

// New returns a Server that tells a function when it starts to fail, and with nil when it stops.
func New(problem func(error)) *Server {
	s := &Server{changed: make(chan struct{}, 1), problem: problem}
	s.lan.Store(&LAN{})
	return s
}

// Set gives the present state.
func (s *Server) Set(lan LAN) {
	for _, p := range lan.Prefixes {
		lan.Resolver.Listen = append(lan.Resolver.Listen, config.Server{AddrPort: netip.AddrPortFrom(addressing.BorderAddress(p), 53)})
	}
	s.lan.Store(&lan)
	loop.Signal(s.changed)
}

// Run serves until the context ends.
func (s *Server) Run(ctx context.Context) error {
	var serving sync.WaitGroup
	defer serving.Wait()
	open, failing := map[config.Server]context.CancelFunc{}, false
	for ctx.Err() == nil {
		wanted := s.lan.Load().Resolver.Listen
		for address, stop := range open {
			if !slices.Contains(wanted, address) {
				stop()
				delete(open, address)
			}
		}
		var failures error
		for _, address := range wanted {
			if open[address] != nil {
				continue
			}
			sockets, err := dnsserver.Listen([]config.Server{address}, 1)
			if failures = errors.Join(failures, err); err == nil {
				own, stop := context.WithCancel(ctx)
				open[address] = stop
				serving.Go(func() {
					if err := sockets.Serve(own, dnsserver.Service{Handle: s.handle}); err != nil {
						s.problem(err)
					}
				})
			}
		}
		var again <-chan time.Time
		if failing != (failures != nil) {
			s.problem(failures)
		}
		if failing = failures != nil; failing {
			again = time.After(retry)
		}
		select {
		case <-s.changed:
		case <-again:
		case <-ctx.Done():
		}
	}
	return nil
}

func (s *Server) handle(ctx context.Context, request *dnsserver.Request, reply *dns.Msg) {
	lan, from := s.lan.Load(), request.From.Addr()
	if !from.IsLinkLocalUnicast() && !slices.ContainsFunc(lan.Prefixes, func(p netip.Prefix) bool { return p.Contains(from) }) {
		reply.Rcode = dns.RcodeRefused
		return
	}
	lan.Resolver.Handle(ctx, request, reply)
}
