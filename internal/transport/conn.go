package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/tipp"
)

const (
	// maxQueued messages may wait for a neighbour that does not read.
	maxQueued = 256
	// helloTime bounds what a connection that says nothing can hold.
	helloTime = 5 * time.Second
	maxReason = 400 // bytes
)

// Conn is one session. Each end writes on a unidirectional stream of its own,
// so either may speak first.
type Conn struct {
	// Key is what the other end has proved that it holds.
	Key    keys.Public
	Remote netip.AddrPort

	quic    *quic.Conn
	queue   chan tipp.Message
	session *tipp.Session // set by Hello
}

func newConn(conn *quic.Conn) *Conn {
	remote, _ := conn.RemoteAddr().(*net.UDPAddr)
	c := &Conn{Key: keys.Proved(conn.ConnectionState().TLS), Remote: remote.AddrPort(), quic: conn, queue: make(chan tipp.Message, maxQueued)}
	go c.write()
	return c
}

func (c *Conn) write() {
	stream, err := c.quic.OpenUniStream()
	session := tipp.NewSession(halves{Writer: stream})
	for err == nil {
		select {
		case m := <-c.queue:
			err = session.Send(m)
		case <-c.quic.Context().Done():
			return
		}
	}
	c.Close(err)
}

// halves lets each direction have a session of its own.
type halves struct {
	io.Reader
	io.Writer
}

// Send queues a message, and never blocks. An error shows in Receive.
func (c *Conn) Send(m tipp.Message) {
	select {
	case c.queue <- m:
	default:
		c.Close(fmt.Errorf("%d messages are waiting to be read", maxQueued))
	}
}

// Hello waits for the other end's hello, and checks it against ours.
func (c *Conn) Hello(ours tipp.Hello) (tipp.Hello, error) {
	defer time.AfterFunc(helloTime, func() { c.Close(errors.New("no hello came")) }).Stop()
	stream, err := c.quic.AcceptUniStream(context.Background())
	if err != nil {
		return tipp.Hello{}, describe(err)
	}
	c.session = tipp.NewSession(halves{Reader: stream})
	theirs, err := c.session.ReceiveHello(ours)
	return theirs, describe(err)
}

// Receive waits for the next message after the hello.
func (c *Conn) Receive() (tipp.Message, error) {
	m, err := c.session.Receive()
	return m, describe(err)
}

// Close ends the session, and tells the other end why.
func (c *Conn) Close(reason error) {
	_ = c.quic.CloseWithError(0, fmt.Sprintf("%.*s", maxReason, reason))
}

// describe puts the end of a connection in an operator's words.
func describe(err error) error {
	if closed, ok := errors.AsType[*quic.ApplicationError](err); ok {
		if closed.Remote {
			// The reason is a stranger's text, so it is quoted.
			return fmt.Errorf("the other end closed the session: %.*q", maxReason, closed.ErrorMessage)
		}
		return errors.New(closed.ErrorMessage)
	}
	if errors.As(err, new(*quic.IdleTimeoutError)) {
		return fmt.Errorf("nothing was heard for %s", HoldTime)
	}
	if errors.As(err, new(*quic.StatelessResetError)) {
		return errors.New("the other end has restarted")
	}
	return err
}
