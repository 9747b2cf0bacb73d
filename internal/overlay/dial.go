package overlay

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/overlay/protect"
	"github.com/nira/nira/internal/race"
)

const (
	firstRetry, lastRetry = 50 * time.Millisecond, 3 * time.Second
	// steady is how long a connection must last to clear the backoff.
	steady = 2 * time.Second
	// stagger is each address's head start on the next, as in RFC 8305.
	stagger = 250 * time.Millisecond
	// attemptTime covers the lookups, and every address.
	attemptTime = 6 * time.Second
	// otherSources fit into that time.
	otherSources = 12
)

var errWrongKey = errors.New("wrong key")

// Redeem spends an invitation. The inviter then knows the key, and takes a tunnel from it.
func Redeem(ctx context.Context, key ed25519.PrivateKey, i Invitation) error {
	if i.Key == keys.PublicOf(key) {
		return fmt.Errorf("the invitation was made with our own key; accept it on %s, which needs a key of its own", i.To)
	}
	if err := call(ctx, key, i.Agreement(""), i.Secret[:], func(*quic.Conn) {}); err != nil {
		return i.explain(fmt.Errorf("accepting the invitation of %s: %w", i.From, err))
	}
	return nil
}

// keepDialling connects, and does so again after each loss, until the context ends.
func (l *link) keepDialling(ctx context.Context, key ed25519.PrivateKey) {
	for wait := firstRetry; ; wait = min(2*wait, lastRetry) {
		start := time.Now()
		if err := call(ctx, key, l.Agreement, l.terms(), l.serve); err != nil {
			l.fail(nil, err)
		} else if time.Since(start) > steady {
			wait = firstRetry
		}
		if !loop.Sleep(ctx, wait) {
			return
		}
	}
}

// call gives a function a connection that has been welcomed. Each has a new port, so
// that a mapping which a NAT has spoilt is left behind.
func call(ctx context.Context, key ed25519.PrivateKey, to Agreement, greeting []byte, use func(*quic.Conn)) error {
	s, err := openSocket(0)
	if err != nil {
		return err
	}
	defer s.Close()
	transport := &quic.Transport{Conn: s}
	defer transport.Close()
	conn, err := connect(ctx, transport, key, to)
	if err != nil {
		return err
	}
	defer hangUp(conn, errors.New("done"))
	if err = greet(ctx, conn, greeting); err == nil {
		use(conn)
	}
	return err
}

func connect(ctx context.Context, transport *quic.Transport, key ed25519.PrivateKey, to Agreement) (*quic.Conn, error) {
	security, err := keys.TLS(key, protocol)
	if err != nil {
		return nil, err
	}
	// This comes before our own key is shown. The name is never sent, being an address.
	security.ServerName, security.VerifyConnection = "::", func(s tls.ConnectionState) error {
		if keys.Proved(s) != to.Key {
			return errWrongKey
		}
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, attemptTime)
	defer cancel()
	addresses, err := resolve(ctx, to.Addresses)
	if len(addresses) == 0 {
		return nil, fmt.Errorf("finding %s: %w; check the name, and this machine's resolver", to.Name, err)
	}
	options := quicConfig()
	if to.LossLimit > 0 {
		protect.Allow(options)
	}
	conn, err := race.First(ctx, pathsTo(addresses, to.Interface != config.TunnelInterface), stagger, func(ctx context.Context, p *path) (*quic.Conn, error) {
		return transport.Dial(ctx, p, security, options)
	}, func(late *quic.Conn) { hangUp(late, errors.New("another address was quicker")) })
	if errors.Is(err, errWrongKey) {
		return nil, fmt.Errorf("what answers at %v does not have the key of %s; check the address, or ask for a new invitation", addresses, to.Name)
	} else if other := keys.OtherVersion(err, protocol); other != nil {
		return nil, fmt.Errorf("dialling %s at %v: %w", to.Name, addresses, other)
	} else if err != nil {
		return nil, fmt.Errorf("%s does not answer at %v; check that its border runs, that it still has the tunnel or the invitation, and that UDP reaches that port", to.Name, addresses)
	}
	return conn, nil
}

// pathsTo leaves a host's source to the kernel, so that it follows the host's moves. A border keeps to the one that
// it has dialled from, and tries others too: the kernel may prefer an address that works only through this very tunnel.
func pathsTo(addresses []netip.AddrPort, border bool) (paths []*path) {
	own, _ := net.InterfaceAddrs() // without them, the kernel's choice is still tried
	var others []*path
	for _, remote := range addresses {
		if !border || !addressing.Global().Contains(remote.Addr()) {
			paths = append(paths, newPath(remote, netip.Addr{}))
			continue
		}
		usual := sourceFor(remote)
		paths = append(paths, newPath(remote, usual))
		for _, a := range own {
			if p, err := netip.ParsePrefix(a.String()); err == nil && addressing.Global().Contains(p.Addr()) && p.Addr() != usual && len(others) < otherSources {
				others = append(others, newPath(remote, p.Addr()))
			}
		}
	}
	return append(paths, others...)
}

// sourceFor returns the kernel's choice, or zero. It sends nothing.
func sourceFor(remote netip.AddrPort) netip.Addr {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(remote))
	if err != nil {
		return netip.Addr{}
	}
	defer conn.Close()
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr()
}

// resolve returns what addresses it can find, and why it could not find others.
func resolve(ctx context.Context, endpoints []config.Endpoint) (all []netip.AddrPort, err error) {
	ctx, cancel := context.WithTimeout(ctx, attemptTime/2)
	defer cancel()
	for _, e := range endpoints {
		host, service, _ := net.SplitHostPort(string(e.WithPort(config.TunnelPort))) // it has been checked
		port, _ := strconv.ParseUint(service, 10, 16)
		found, lookupErr := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
		for _, addr := range found[:min(len(found), config.MaxEndpoints)] {
			if address := netip.AddrPortFrom(addr.Unmap(), uint16(port)); !slices.Contains(all, address) {
				all = append(all, address)
			}
		}
		err = errors.Join(err, lookupErr)
	}
	return all, err
}
