package transport

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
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

	quic       *quic.Conn
	queue      chan func() tipp.Message
	overflowed atomic.Bool
	session    *tipp.Session // set by Hello
}

func newConn(conn *quic.Conn) *Conn {
	remote, _ := conn.RemoteAddr().(*net.UDPAddr)
	c := &Conn{Key: keys.Proved(conn.ConnectionState().TLS), Remote: remote.AddrPort(), quic: conn, queue: make(chan func() tipp.Message, maxQueued)}
	go c.write()
	return c
}

func (c *Conn) write() {
	stream, err := c.quic.OpenUniStream()
	session := tipp.NewSession(halves{Writer: stream})
	for err == nil {
		select {
		case message := <-c.queue:
			err = session.Send(message())
		case <-c.quic.Context().Done():
			return
		}
	}
	c.Close(describe(err))
}

// halves lets each direction have a session of its own.
type halves struct {
	io.Reader
	io.Writer
}

// Send queues a message, and never blocks. An error shows in Receive.
func (c *Conn) Send(m tipp.Message) { c.SendLater(func() tipp.Message { return m }) }

// SendLater is Send for a message that takes work to make. The connection's own goroutine does that.
func (c *Conn) SendLater(m func() tipp.Message) {
	if c.overflowed.Load() {
		return
	}
	select {
	case c.queue <- m:
	default:
		c.overflowed.Store(true) // so that none is sent after one that is lost
		go c.Close(fmt.Errorf("%d messages are waiting to be read", maxQueued))
	}
}

// Binding returns what both ends of this connection know, and nobody else.
func (c *Conn) Binding() (binding [sha256.Size]byte) {
	state := c.quic.ConnectionState().TLS
	secret, _ := state.ExportKeyingMaterial("EXPORTER-nira-tipp", nil, len(binding)) // never fails in TLS 1.3
	return [sha256.Size]byte(secret)
}

// Hello waits for the other end's hello, and checks it against ours.
func (c *Conn) Hello(ours tipp.Hello) (tipp.Hello, error) {
	defer time.AfterFunc(helloTime, func() { c.Close(Interruption("no hello came")) }).Stop()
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

// Interruption is the end of a connection that says nothing against the link or the
// contract: one end is restarting, or may be.
type Interruption string

func (i Interruption) Error() string { return string(i) }

// interrupted is QUIC's error code for an Interruption. Any other reason has 0.
const interrupted = 1

// Close ends the session, and tells the other end why.
func (c *Conn) Close(reason error) { hangUp(c.quic, reason) }

func hangUp(conn *quic.Conn, reason error) {
	var code quic.ApplicationErrorCode
	if errors.As(reason, new(Interruption)) {
		code = interrupted
	}
	_ = conn.CloseWithError(code, fmt.Sprintf("%.*s", maxReason, reason))
}

// describe puts the end of a connection in an operator's words.
func describe(err error) error {
	if closed, ok := errors.AsType[*quic.ApplicationError](err); ok {
		text := closed.ErrorMessage
		if closed.Remote { // a stranger's text is quoted
			text = fmt.Sprintf("the other end closed the session: %.*q", maxReason, text)
		}
		if closed.ErrorCode == interrupted {
			return Interruption(text)
		}
		return errors.New(text)
	}
	if errors.As(err, new(*quic.IdleTimeoutError)) {
		return Interruption(fmt.Sprint("nothing was heard for ", HoldTime))
	}
	if errors.As(err, new(*quic.StatelessResetError)) {
		return Interruption("the other end has restarted")
	}
	return err
}

// Context ends with the connection.
func (c *Conn) Context() context.Context { return c.quic.Context() }
