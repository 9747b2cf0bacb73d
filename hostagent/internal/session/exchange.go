package session

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/race"
	"github.com/nira/nira/internal/system"
	"github.com/nira/nira/internal/tunnel"
)

// ErrRefused means that the other agent is there, and has no place for us.
var ErrRefused = errors.New("the other agent refused the exchange; see its log")

// ErrUnanswered means that no connection has opened, and no host has refused one.
var ErrUnanswered = errors.New("nothing answers on port 6473")

const (
	protocol = "nira-agent/1"
	stagger  = 25 * time.Millisecond
	// A connection has connectTime to open, and then exchangeTime.
	connectTime, exchangeTime = 2 * time.Second, 5 * time.Second
	// A handshake that has taken stallTime is raced by another.
	stallTime = 400 * time.Millisecond
	// MaxHandshakes is how many one Dial may start.
	MaxHandshakes = 5
	// So many exchanges may be coming in: from all, and from one LAN.
	maxIncoming, maxFromLAN = 1024, 256
	// segmentSize fits the smallest IPv6 link, so no exchange waits for an ICMP error.
	segmentSize = 1220
)

// Endpoint is an agent's port. It is safe for concurrent use.
type Endpoint struct {
	identity netip.Addr
	tls      *tls.Config
	control  func(string, string, syscall.RawConn) error
	listener net.Listener
	*Datagrams
}

// Listen opens the port. Its packets have a firewall mark.
func Listen(key ed25519.PrivateKey, mark int) (*Endpoint, error) {
	e := &Endpoint{identity: identity.Of(keys.PublicOf(key)), control: func(network, address string, raw syscall.RawConn) error {
		return errors.Join(
			kernel.SocketOption(unix.SOL_SOCKET, unix.SO_MARK, mark)(network, address, raw),
			kernel.SocketOption(unix.IPPROTO_TCP, unix.TCP_MAXSEG, segmentSize)(network, address, raw))
	}}
	var err error
	if e.tls, err = keys.TLS(key, protocol); err != nil {
		return nil, err
	}
	config := net.ListenConfig{Control: e.control}
	config.SetMultipathTCP(false) // which lacks TCP_MAXSEG
	if e.listener, err = config.Listen(context.Background(), "tcp6", fmt.Sprint(":", Port)); err == nil {
		if e.Datagrams, err = listenDatagrams(mark); err != nil {
			_ = e.listener.Close()
		}
	}
	if err != nil {
		return nil, system.Explain(fmt.Errorf("opening the agents' port: %w", err))
	}
	return e, nil
}

// Close releases the port.
func (e *Endpoint) Close() { _, _ = e.listener.Close(), e.conn.Close() }

// Exchange is a connection on which the dialler sends its state, and the other
// end replies with its own.
type Exchange struct {
	// Key is what the other end has proved that it holds.
	Key  keys.Public
	Keys *tunnel.Keys

	conn  *tls.Conn
	first Number // of the other end's channels
}

func (e *Endpoint) handshake(conn *tls.Conn, dialled bool) (*Exchange, error) {
	if err := errors.Join(conn.SetDeadline(time.Now().Add(exchangeTime)), conn.Handshake()); err != nil {
		return nil, errors.Join(cmp.Or(keys.OtherVersion(err, protocol), err), conn.NetConn().Close())
	}
	state := conn.ConnectionState()
	secret, err := state.ExportKeyingMaterial("EXPORTER-nira-datagrams", nil, tunnel.SecretSize)
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	key := keys.Proved(state)
	return &Exchange{key, tunnel.New([tunnel.SecretSize]byte(secret), dialled), conn, FirstNumber(identity.Of(key), e.identity)}, nil
}

// Dial opens an exchange with the holder of a key, by the first pair that connects. A route
// may pass a SYN and drop what follows, so a handshake that stalls is tried on another too.
func (e *Endpoint) Dial(ctx context.Context, pairs []choice.Pair, want keys.Public) (*Exchange, error) {
	type outcome struct {
		*Exchange
		err error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes, connected := make(chan outcome), make(chan choice.Pair, MaxHandshakes)
	var stalled <-chan time.Time
	for started, running, again := 0, 0, true; ; {
		if again && started < MaxHandshakes && (started == 0 || len(pairs) > 0) {
			started, running = started+1, running+1
			go func(pairs []choice.Pair) {
				x, err := e.dial(ctx, pairs, want, connected)
				select {
				case outcomes <- outcome{x, err}:
				case <-ctx.Done():
					if err == nil {
						x.Close()
					}
				}
			}(pairs)
		}
		select {
		case pair := <-connected:
			pairs = slices.DeleteFunc(slices.Clone(pairs), func(other choice.Pair) bool { return other == pair })
			again, stalled = false, time.After(stallTime)
		case <-stalled:
			again = true
		case o := <-outcomes:
			if running, again = running-1, false; o.err == nil || running == 0 {
				return o.Exchange, o.err
			}
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (e *Endpoint) dial(ctx context.Context, pairs []choice.Pair, want keys.Public, connected chan<- choice.Pair) (*Exchange, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTime)
	defer cancel()
	conn, err := race.First(ctx, pairs, stagger, func(ctx context.Context, pair choice.Pair) (net.Conn, error) {
		dialer := net.Dialer{Control: e.control, LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(pair.Src, 0))}
		return dialer.DialContext(ctx, "tcp6", netip.AddrPortFrom(pair.Dst, Port).String())
	}, func(conn net.Conn) { _ = conn.Close() })
	switch {
	case err == nil:
	case errors.Is(ctx.Err(), context.Canceled):
		return nil, ctx.Err()
	case errors.Is(err, syscall.ECONNREFUSED):
		return nil, err
	default:
		return nil, fmt.Errorf("%w: %w", ErrUnanswered, err)
	}
	connected <- choice.Pair{Src: addressOf(conn.LocalAddr()), Dst: addressOf(conn.RemoteAddr())}
	x, err := e.handshake(tls.Client(conn, e.tls), true)
	if err == nil && x.Key != want {
		x.Close()
		return nil, fmt.Errorf("wrong key: the agent at %s has %s", conn.RemoteAddr(), x.Key)
	}
	return x, err
}

// Serve hands each exchange that comes in to a function, until the context ends.
func (e *Endpoint) Serve(ctx context.Context, handle func(*Exchange)) {
	defer context.AfterFunc(ctx, e.Close)()
	var mu sync.Mutex
	total, fromLAN := 0, map[netip.Prefix]int{}
	count := func(lan netip.Prefix, change int) bool {
		mu.Lock()
		defer mu.Unlock()
		if total, fromLAN[lan] = total+change, fromLAN[lan]+change; fromLAN[lan] == 0 {
			delete(fromLAN, lan)
		}
		return total <= maxIncoming && fromLAN[lan] <= maxFromLAN
	}
	for ctx.Err() == nil {
		conn, err := e.listener.Accept()
		if err != nil {
			loop.Sleep(ctx, stagger) // for want of files, say
			continue
		}
		lan, _ := addressOf(conn.RemoteAddr()).Prefix(64)
		admitted := count(lan, 1)
		go func() {
			defer count(lan, -1)
			defer conn.Close()
			if !admitted {
				return
			}
			if x, err := e.handshake(tls.Server(conn, e.tls), false); err == nil {
				handle(x)
			}
		}()
	}
}

// Remote returns the other end's address.
func (x *Exchange) Remote() netip.Addr { return addressOf(x.conn.RemoteAddr()) }

func addressOf(addr net.Addr) netip.Addr { return addr.(*net.TCPAddr).AddrPort().Addr() }

// Close ends the exchange.
func (x *Exchange) Close() { _ = x.conn.Close() }

// Send writes our state.
func (x *Exchange) Send(s State) error { return json.NewEncoder(x.conn).Encode(s.withinLimit()) }

// Receive reads and checks the other end's state.
func (x *Exchange) Receive() (State, error) { return decodeState(x.conn, x.first) }

func decodeState(r io.Reader, first Number) (s State, err error) {
	if err = json.NewDecoder(io.LimitReader(r, maxState)).Decode(&s); errors.Is(err, io.EOF) {
		return s, ErrRefused
	} else if err == nil {
		err = s.validate(first)
	}
	if err != nil {
		return State{}, fmt.Errorf("reading the other agent's state: %.300w", err)
	}
	return s, nil
}
