package hostagent

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
)

// Terms are domains and tags that a route may cross.
type Terms struct {
	Domains addressing.Path
	Tags    []string
}

// Policy is what a socket asks of its routes, in both directions. The host's own
// rules for a name still hold, and so do the peer's. Between the two ends' Core
// providers BGP chooses, so a domain there can be neither required nor avoided.
type Policy struct {
	// Profile names one in the agent's policy file. It excludes the other fields.
	Profile string
	// Require and Avoid are hard: with no route left, packets are dropped.
	Require, Prefer, Avoid Terms
	// MaxCost is hard too. Zero is no limit.
	MaxCost int
	// Verified is hard as well: every domain of the route must have signed its part.
	Verified bool
	// Gamma, from 0 to 1, orders routes by γ·cost + (1 − γ)·risk, ahead of Order.
	Gamma *float64
	// Order lists "latency", "loss", "cost" or "hops".
	Order []string
	// Redundant sends each packet by the two most disjoint routes.
	Redundant bool
	// Sealed encrypts each packet, and pads it to look like any other. The peer must run an agent.
	Sealed bool
}

// bind has the agent apply a policy to our socket, for as long as that is open.
func (c Client) bind(ctx context.Context, p Policy, protocol string, port int, listen bool) error {
	rule := choice.Rule{Require: choice.Terms(p.Require), Prefer: choice.Terms(p.Prefer), Avoid: choice.Terms(p.Avoid), Verified: p.Verified, Redundant: p.Redundant, Sealed: p.Sealed, Gamma: p.Gamma}
	for _, metric := range p.Order {
		rule.Order = append(rule.Order, choice.Metric(metric))
	}
	if p.MaxCost != 0 {
		rule.MaxCost = &p.MaxCost
	}
	if p.Profile == "" && rule.IsZero() {
		return nil
	}
	_, err := c.api().Bind(ctx, api.Binding{Profile: p.Profile, Rule: rule, Protocol: protocol, Port: uint16(port), Listen: listen})
	return err
}

// Dial connects to "NAME:PORT" over "tcp" or "udp". For a name that has no agent,
// the policy cannot pick the route, though its hard rules hold.
func (c Client) Dial(ctx context.Context, network, address string, policy Policy) (net.Conn, error) {
	protocol := strings.TrimSuffix(network, "6")
	name, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	} else if protocol != "tcp" && protocol != "udp" {
		return nil, net.UnknownNetworkError(network)
	}
	addr, err := c.Resolve(ctx, name)
	if err != nil {
		return nil, err
	}
	// The agent knows a socket by its port, which it must have before the first packet.
	dialer := net.Dialer{ControlContext: func(ctx context.Context, _, _ string, raw syscall.RawConn) error {
		var local unix.Sockaddr
		var bindErr error
		err := raw.Control(func(fd uintptr) {
			if bindErr = unix.Bind(int(fd), &unix.SockaddrInet6{}); bindErr == nil {
				local, bindErr = unix.Getsockname(int(fd))
			}
		})
		if err = errors.Join(err, bindErr); err != nil {
			return err
		}
		return c.bind(ctx, policy, protocol, local.(*unix.SockaddrInet6).Port, false)
	}}
	conn, err := dialer.DialContext(ctx, protocol+"6", net.JoinHostPort(addr.String(), port))
	if errors.Is(err, syscall.EACCES) {
		err = fmt.Errorf(`%w: a hard rule leaves no route to %s; "nira status" says which`, err, name)
	}
	return conn, err
}

// Listen listens on TCP, at an address such as ":443". Peers' agents learn the
// policy, and connect by routes that suit it. If it has a hard rule, a connection
// that does not come through an agent is refused, since its route is unknown.
func (c Client) Listen(ctx context.Context, address string, policy Policy) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp6", address)
	if err != nil {
		return nil, err
	}
	if err := c.bind(ctx, policy, "tcp", listener.Addr().(*net.TCPAddr).Port, true); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// ListenPacket opens a UDP socket whose policy covers what it sends first, as with
// Dial. Unless the port is 0, it covers what others send first too, as with Listen.
func (c Client) ListenPacket(ctx context.Context, address string, policy Policy) (*net.UDPConn, error) {
	local, err := net.ResolveUDPAddr("udp6", address)
	if err != nil {
		return nil, err
	}
	conn, err := net.ListenUDP("udp6", local)
	if err != nil {
		return nil, err
	}
	if err := c.bind(ctx, policy, "udp", conn.LocalAddr().(*net.UDPAddr).Port, local.Port != 0); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}
