package nrls

import (
	"context"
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
	"github.com/nira/nira/internal/race"
)

// patience bounds one exchange over all routes.
const patience = 3 * time.Second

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
	last := max(0, slices.Index(routes, c.last))
	return slices.Concat(routes[last:], routes[:last]), race.Stagger(c.rtt)
}

// first races the routes to some servers, and remembers the winner.
func first[T any](ctx context.Context, c *Client, servers []netip.AddrPort, try func(context.Context, route) (T, error), discard func(T)) (T, error) {
	type result struct {
		value T
		route route
		took  time.Duration
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	routes, stagger := c.routes(servers)
	won, err := race.First(ctx, routes, stagger, func(ctx context.Context, r route) (result, error) {
		start := time.Now()
		value, err := try(ctx, r)
		return result{value, r, time.Since(start)}, err
	}, func(late result) { discard(late.value) })
	if err != nil {
		return won.value, fmt.Errorf("no NRLS server of %v can be used (%w); check them, and the links in \"nira status\"", servers, err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last, c.rtt = won.route, won.took
	return won.value, nil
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
	return first(ctx, c, c.Servers, func(ctx context.Context, r route) (*dns.Msg, error) {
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
