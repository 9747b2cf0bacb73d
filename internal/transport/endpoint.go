// Package transport carries TIPP sessions over QUIC. Each end proves an
// Ed25519 key, and the caller decides whether that is the key it expects.
package transport

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/tipp"
)

// A silent link is declared down after HoldTime. Hosts do not wait for that:
// their own probes move traffic in milliseconds. So it can be long enough that
// a busy processor never fails a link.
const (
	keepAlive = time.Second
	// HoldTime is how long a neighbour may be silent.
	HoldTime = 3 * time.Second
	// handshakeTime allows for a round trip of a second.
	handshakeTime = 3 * time.Second
)

// ErrBusy is a refusal to start a handshake.
var ErrBusy = errors.New("it takes no new connection just now")

// Endpoint is a UDP socket that dials sessions, and may accept them.
type Endpoint struct {
	socket   *net.UDPConn
	quic     *quic.Transport
	listener *quic.Listener
	tls      *tls.Config
	config   *quic.Config
}

// Listen opens TIPP's port on every interface, and asks admit before it spends a handshake
// on an address. Without that function, the endpoint has any port, and only dials.
func Listen(key ed25519.PrivateKey, admit func(netip.Addr) bool) (*Endpoint, error) {
	port := 0
	if admit != nil {
		port = tipp.Port
	}
	return listen(key, "TIPP", tipp.Protocol, port, quicConfig(), admit, nil)
}

func listen(key ed25519.PrivateKey, name, protocol string, port int, config *quic.Config, admit func(netip.Addr) bool, source func(int) netip.Addr) (*Endpoint, error) {
	// TIPP is too quiet to need the large buffers that quic-go warns about.
	if err := os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true"); err != nil {
		return nil, err
	}
	security, err := keys.TLS(key, protocol)
	if err != nil {
		return nil, err
	}
	socket, err := net.ListenUDP("udp6", &net.UDPAddr{Port: port})
	if err != nil {
		return nil, fmt.Errorf("opening %s's port: %w", name, err)
	}
	// The same key after a restart lets us end our old sessions at once.
	reset := quic.StatelessResetKey(sha256.Sum256(append([]byte("tipp reset"), key.Seed()...)))
	e := &Endpoint{socket: socket, quic: &quic.Transport{Conn: socket, StatelessResetKey: &reset}, tls: security, config: config}
	if source != nil {
		raw, _ := socket.SyscallConn() // fails only for nil
		e.quic.Conn = linkLocal{socket, raw, source}
	}
	if port != 0 {
		_ = kernel.Buffer(socket, 8<<20) // thousands of neighbours may dial at once; without it they take longer
		e.quic.ConnContext = func(ctx context.Context, from *quic.ClientInfo) (context.Context, error) {
			if remote, _ := from.RemoteAddr.(*net.UDPAddr); !admit(remote.AddrPort().Addr()) {
				return nil, ErrBusy
			}
			return ctx, nil
		}
		if e.listener, err = e.quic.Listen(e.tls, config); err != nil {
			e.Close()
			return nil, err
		}
	}
	return e, nil
}

func quicConfig() *quic.Config {
	return &quic.Config{
		KeepAlivePeriod: keepAlive, MaxIdleTimeout: HoldTime, HandshakeIdleTimeout: handshakeTime,
		// This fits a link of 1280 bytes, which the library's default does not.
		InitialPacketSize: 1200, DisablePathMTUDiscovery: true,
		MaxIncomingStreams: -1, MaxIncomingUniStreams: 1, MaxStreamReceiveWindow: 512 << 10,
	}
}

// Close ends every session without notice.
func (e *Endpoint) Close() {
	_ = e.quic.Close()
	_ = e.socket.Close()
}

// Port returns the one that it is on.
func (e *Endpoint) Port() uint16 { return e.quic.Conn.LocalAddr().(*net.UDPAddr).AddrPort().Port() }

// Dial connects to an address, whose zone names the interface.
func (e *Endpoint) Dial(ctx context.Context, to netip.AddrPort) (*Conn, error) {
	conn, err := e.dial(ctx, to)
	if err != nil {
		return nil, err
	}
	return newConn(conn), nil
}

func (e *Endpoint) dial(ctx context.Context, to netip.AddrPort) (*quic.Conn, error) {
	conn, err := e.quic.Dial(ctx, net.UDPAddrFromAddrPort(to), e.tls, e.config)
	if refused, ok := errors.AsType[*quic.TransportError](err); ok && refused.ErrorCode == quic.ConnectionRefused {
		return nil, ErrBusy
	}
	return conn, cmp.Or(keys.OtherVersion(err, e.tls.NextProtos[0]), err)
}

// Accept waits for a connection.
func (e *Endpoint) Accept(ctx context.Context) (*Conn, error) {
	conn, err := e.listener.Accept(ctx)
	if err != nil {
		return nil, err
	}
	return newConn(conn), nil
}
