package overlay

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"

	"github.com/quic-go/quic-go"
	"golang.org/x/time/rate"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/overlay/protect"
)

// So many handshakes start in a second, after a burst. Past the lower rate a dialler must first
// show that it has its address, so forged ones cannot use up the higher.
const (
	unprovedRate                  = 10
	handshakeRate, handshakeBurst = 200, 400
)

// maxStrangers, whose keys have no tunnel, may be connected at once. Each can fill one stream's window.
const maxStrangers = 128

// Redeemer decides on an invitation's secret. If it agrees, it has called Set with the new tunnel.
type Redeemer func(Secret, keys.Public) error

type listener struct {
	port      int
	socket    *socket
	transport *quic.Transport
}

// Listen takes tunnels and invitations on a port, in place of any other. With 0, it takes none.
func (n *Node) Listen(port int, redeem Redeemer) error {
	if n.listener != nil && n.listener.port == port {
		return nil
	}
	var next *listener
	if port != 0 {
		var err error
		if next, err = n.listen(port, redeem); err != nil {
			return fmt.Errorf("opening UDP port %d for tunnels: %w; free it, or set tunnels.port", port, err)
		}
	}
	n.listener.close()
	n.listener = next
	return nil
}

func (n *Node) listen(port int, redeem Redeemer) (*listener, error) {
	security, err := keys.TLS(n.key, protocol)
	if err != nil {
		return nil, err
	}
	s, err := openSocket(port)
	if err != nil {
		return nil, err
	}
	// The same key after a restart lets us end our old connections at once.
	reset := quic.StatelessResetKey(sha256.Sum256(append([]byte("tunnel reset"), n.key.Seed()...)))
	unproved, handshakes := rate.NewLimiter(unprovedRate, unprovedRate), rate.NewLimiter(handshakeRate, handshakeBurst)
	l := &listener{port, s, &quic.Transport{
		Conn: s, StatelessResetKey: &reset, VerifySourceAddress: func(net.Addr) bool { return !unproved.Allow() },
		ConnContext: func(ctx context.Context, _ *quic.ClientInfo) (context.Context, error) {
			if !handshakes.Allow() {
				return nil, errors.New("too many handshakes")
			}
			return ctx, nil
		},
	}}
	incoming, err := l.transport.Listen(security, protect.Allow(quicConfig()))
	if err != nil {
		l.close()
		return nil, err
	}
	go func() {
		for {
			conn, err := incoming.Accept(context.Background())
			if err != nil {
				return
			}
			go func() { hangUp(conn, n.answer(conn, redeem)) }()
		}
	}()
	return l, nil
}

func (l *listener) close() {
	if l != nil {
		_, _ = l.transport.Close(), l.socket.Close()
	}
}

// answer runs a connection, and returns what to close it with.
func (n *Node) answer(conn *quic.Conn, redeem Redeemer) error {
	key := keys.Proved(conn.ConnectionState().TLS)
	l := n.find(key)
	if l == nil {
		select {
		case n.strangers <- struct{}{}:
			defer func() { <-n.strangers }()
		default:
			return errors.New("too many strangers are connected; try again")
		}
	}
	if l == nil || l.protection == nil {
		go refuseFlows(conn)
	}
	greeting, admit, err := hear(conn)
	switch {
	case err != nil:
		return err
	case len(greeting) == len(Secret{}):
		if err := redeem(Secret(greeting), key); err != nil {
			return err
		}
		admit()
		// To close at once might lose the welcome.
		ctx, cancel := context.WithTimeout(conn.Context(), greetingTime)
		defer cancel()
		<-ctx.Done()
	case l == nil || l.Dials():
	case !bytes.Equal(greeting, l.terms()):
		l.fail(nil, protect.ErrOneSided)
		return protect.ErrOneSided
	default:
		admit()
		l.serve(conn)
	}
	return errEnded
}

// refuseFlows takes back the room that QUIC has offered before it knew who had dialled.
func refuseFlows(conn *quic.Conn) {
	if _, err := conn.AcceptUniStream(context.Background()); err == nil {
		hangUp(conn, protect.ErrOneSided)
	}
}
