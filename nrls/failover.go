package nrls

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/internal/kernel"
)

const (
	// The next route is tried after twice the last round trip, within these.
	minStagger, maxStagger = 20 * time.Millisecond, 250 * time.Millisecond
	// patience bounds one exchange over all routes.
	patience = 3 * time.Second
	// laps is how often each route is tried, since a packet may simply be lost.
	laps = 3
)

// route is a server, and the source address that selects the way to it.
type route struct {
	server netip.AddrPort
	source netip.Addr
}

// routes lists the one that last answered first. Each differs from the one
// before it in both its server and its source where it can, since either may
// be what failed.
func (c *Client) routes(servers []netip.AddrPort) (routes []route, stagger time.Duration) {
	for turn, more := 0, true; more; turn++ {
		more = false
		for i, server := range servers {
			var sources []netip.Addr
			if c.Sources != nil {
				sources = c.Sources(server.Addr())
			}
			if len(sources) == 0 {
				sources = []netip.Addr{{}}
			}
			if turn < len(sources) {
				routes, more = append(routes, route{server, sources[(turn+i)%len(sources)]}), true
			}
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	first := max(0, slices.Index(routes, c.last))
	return slices.Concat(routes[first:], routes[:first]), min(max(2*c.rtt, minStagger), maxStagger)
}

// race tries routes, and returns the first result. It starts the next when one
// fails or is slow, and gives up on none, so a slow route can still win.
// Results that come too late go to discard.
func race[T any](ctx context.Context, c *Client, servers []netip.AddrPort, try func(context.Context, route) (T, error), discard func(T)) (T, error) {
	type outcome struct {
		route
		value T
		err   error
		took  time.Duration
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	routes, stagger := c.routes(servers)
	outcomes, running, failure := make(chan outcome), 0, errors.New("none answered in time")
	for started := 0; ctx.Err() == nil && (running > 0 || started < laps*len(routes)); started++ {
		if started < laps*len(routes) {
			running++
			go func() {
				o, start := outcome{route: routes[started%len(routes)]}, time.Now()
				o.value, o.err = try(ctx, o.route)
				o.took = time.Since(start)
				select {
				case outcomes <- o:
				case <-ctx.Done():
					if o.err == nil {
						discard(o.value)
					}
				}
			}()
		}
		select {
		case o := <-outcomes:
			if running--; o.err == nil {
				c.mu.Lock()
				c.last, c.rtt = o.route, o.took
				c.mu.Unlock()
				return o.value, nil
			} else if ctx.Err() == nil {
				failure = o.err
			}
		case <-time.After(stagger << (2 * min(started/len(routes), laps))):
		case <-ctx.Done():
		}
	}
	var none T
	return none, fmt.Errorf("no NRLS server of %v can be used (%w); check them, and the links in \"nira status\"", servers, failure)
}

func (c *Client) dial(ctx context.Context, network string, r route) (*dns.Conn, error) {
	dialer := net.Dialer{Control: func(network, address string, raw syscall.RawConn) error {
		if network == "udp6" { // makes an ICMP error end the attempt at once
			if err := kernel.SocketOption(unix.SOL_IPV6, unix.IPV6_RECVERR, 1)(network, address, raw); err != nil {
				return err
			}
		}
		return kernel.SocketOption(unix.SOL_SOCKET, unix.SO_MARK, c.Mark)(network, address, raw)
	}}
	if local := netip.AddrPortFrom(r.source, 0); r.source.IsValid() && network == "udp" {
		dialer.LocalAddr = net.UDPAddrFromAddrPort(local)
	} else if r.source.IsValid() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(local)
	}
	conn, err := dialer.DialContext(ctx, network, r.server.String())
	return &dns.Conn{Conn: conn}, err
}

// exchange sends a message, returns the reply, and closes the connection.
func exchange(ctx context.Context, conn *dns.Conn, m *dns.Msg, secrets map[string]string) (*dns.Msg, error) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	reply, _, err := (&dns.Client{Timeout: patience, TsigSecret: secrets}).ExchangeWithConnContext(ctx, m, conn)
	return reply, err
}

func (c *Client) ask(ctx context.Context, q dns.Question) (*dns.Msg, error) {
	over := func(ctx context.Context, network string, r route) (*dns.Msg, error) {
		conn, err := c.dial(ctx, network, r)
		if err != nil {
			return nil, err
		}
		return exchange(ctx, conn, new(dns.Msg).SetQuestion(q.Name, q.Qtype).SetEdns0(dnsserver.UDPSize, false), nil)
	}
	return race(ctx, c, c.Servers, func(ctx context.Context, r route) (*dns.Msg, error) {
		answer, err := over(ctx, "udp", r)
		if err == nil && answer.Truncated {
			answer, err = over(ctx, "tcp", r)
		}
		switch {
		case err != nil:
			return nil, err
		case answer.Rcode != dns.RcodeSuccess && answer.Rcode != dns.RcodeNameError:
			return nil, fmt.Errorf("%s answers %s", r.server, dns.RcodeToString[answer.Rcode])
		case len(answer.Question) != 1 || !strings.EqualFold(answer.Question[0].Name, q.Name):
			return nil, fmt.Errorf("%s answers another question", r.server)
		}
		return answer, nil
	}, func(*dns.Msg) {})
}
