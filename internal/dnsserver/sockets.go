// Package dnsserver is what the name server and the agent's resolver share: UDP,
// TCP and QUIC, EDNS, truncation and TSIG.
package dnsserver

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"

	"github.com/miekg/dns"
	"github.com/quic-go/quic-go"
	"golang.org/x/sync/errgroup"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/system"
)

const (
	// UDPSize is the largest reply over UDP. It fits the smallest IPv6 link.
	UDPSize = 1232
	// maxPending datagrams may be with Handle. Others are dropped.
	maxPending = 4096
)

// Service is what answers on the sockets. Only Handle is required.
type Service struct {
	Handle func(ctx context.Context, request *Request, reply *dns.Msg)
	// Keys verifies and signs. Without it, there are only queries.
	Keys dns.TsigProvider
	// Shortcut makes the Shortcut of one goroutine.
	Shortcut func() Shortcut
	// Limit may drop a reply over UDP that Handle has made, by returning nil, or change it.
	Limit func(request *Request, reply []byte) []byte
	// Replied is told of each reply that did not come from a Shortcut.
	Replied func(opcode, rcode int)
}

// Shortcut answers the queries that it can from their bytes.
type Shortcut interface {
	// Answer appends a reply to an empty buffer, and returns that unless it is to be
	// dropped. If it returns false, the message goes to Handle.
	Answer(query, buffer []byte, from netip.Addr, stream bool) ([]byte, bool)
	// Flush ends a batch of queries.
	Flush()
}

type noShortcut struct{}

func (noShortcut) Answer([]byte, []byte, netip.Addr, bool) ([]byte, bool) { return nil, false }
func (noShortcut) Flush()                                                 {}

func (s *Service) shortcut() Shortcut {
	if s.Shortcut == nil {
		return noShortcut{}
	}
	return s.Shortcut()
}

// Sockets is where a Service listens.
type Sockets struct {
	udp  []*net.UDPConn
	tcp  []net.Listener
	quic []*quic.Listener
	open []io.Closer
}

// Listen opens TCP on some addresses, and so many UDP sockets on each, among which
// the kernel shares the clients.
func Listen(addresses []config.Server, readers int) (*Sockets, error) {
	s := &Sockets{}
	for _, address := range addresses {
		if err := s.listen(family(address, addresses), address.AddrPort, readers); err != nil {
			s.Close()
			return nil, explain(err)
		}
	}
	return s, nil
}

func explain(err error) error {
	return system.Explain(fmt.Errorf("serving DNS: %w; check that the address is this machine's, and is free", err))
}

// family is the end of a network's name. "::" is IPv4 too, unless that is listed itself.
func family(address config.Server, all []config.Server) string {
	if address.Addr().Is4() {
		return "4"
	} else if slices.ContainsFunc(all, func(other config.Server) bool { return other.Addr().Is4() && other.Port() == address.Port() }) {
		return "6"
	}
	return ""
}

func (s *Sockets) listen(family string, address netip.AddrPort, readers int) error {
	// TCP goes first, since shared UDP sockets would not notice a second server.
	tcp, err := net.Listen("tcp"+family, address.String())
	if err != nil {
		return err
	}
	s.tcp, s.open = append(s.tcp, tcp), append(s.open, tcp)
	if !sharesPorts {
		readers = 1
	}
	for range readers {
		udp, err := listenUDP(family, address, readers > 1)
		if err != nil {
			return err
		}
		s.udp, s.open = append(s.udp, udp), append(s.open, udp)
	}
	return nil
}

// ListenQUIC adds DNS over QUIC.
func (s *Sockets) ListenQUIC(addresses []config.Server, certificate func() *tls.Certificate) error {
	for _, address := range addresses {
		udp, err := net.ListenUDP("udp"+family(address, addresses), net.UDPAddrFromAddrPort(address.AddrPort))
		if err != nil {
			return explain(err)
		}
		transport := newTransport(udp)
		s.open = append(s.open, transport, udp)
		listener, err := listenQUIC(transport, certificate)
		if err != nil {
			return explain(err)
		}
		s.quic = append(s.quic, listener)
	}
	return nil
}

// Close may be called again.
func (s *Sockets) Close() {
	for _, socket := range s.open {
		_ = socket.Close()
	}
}

// Serve answers until the context ends, and closes the sockets.
func (s *Sockets) Serve(ctx context.Context, service Service) error {
	tasks, ctx := errgroup.WithContext(ctx)
	defer context.AfterFunc(ctx, s.Close)()
	serve := func(f func() error) {
		tasks.Go(func() error {
			if err := f(); ctx.Err() == nil {
				return fmt.Errorf("serving DNS: %w", err)
			}
			return nil
		})
	}
	pending, clients := make(chan struct{}, maxPending), newCrowd()
	for _, conn := range s.udp {
		serve(func() error { return service.serveUDP(ctx, conn, pending) })
	}
	for _, listener := range s.tcp {
		serve(func() error { return service.serveTCP(ctx, listener, clients) })
	}
	for _, listener := range s.quic {
		serve(func() error { return service.serveQUIC(ctx, listener, clients) })
	}
	return tasks.Wait()
}
