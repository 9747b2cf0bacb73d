package transport

import (
	"context"
	"crypto/ed25519"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"

	"github.com/quic-go/quic-go"

	"github.com/nira/nira/internal/keys"
)

// maxInLane messages may wait in one lane.
const maxInLane = 4096

// ListenLanes opens the port of the interior's protocol, whose sessions have several lanes. They
// run between link-local addresses, of which source gives ours.
func ListenLanes(key ed25519.PrivateKey, protocol string, port, lanes int, admit func(netip.Addr) bool, source func(index int) netip.Addr) (*Endpoint, error) {
	config := quicConfig()
	config.MaxIncomingStreams, config.MaxIncomingUniStreams = int64(lanes), -1
	// A lane that is left unread must not use up the window of the rest.
	config.InitialStreamReceiveWindow = config.MaxStreamReceiveWindow
	config.InitialConnectionReceiveWindow = 2 * uint64(lanes) * config.MaxStreamReceiveWindow
	config.MaxConnectionReceiveWindow = config.InitialConnectionReceiveWindow
	return listen(key, "the interior", protocol, port, config, admit, source)
}

// Lanes is a session of several ordered streams of messages, none of which waits for another.
type Lanes struct {
	// Key is what the other end has proved that it holds.
	Key    keys.Public
	Remote netip.AddrPort

	quic       *quic.Conn
	streams    []*quic.Stream
	queues     []chan func() []byte
	overflowed atomic.Bool
}

// DialLanes connects to an address, whose zone is an interface's index. The dialler must speak first, in the last lane.
func (e *Endpoint) DialLanes(ctx context.Context, to netip.AddrPort) (*Lanes, error) {
	conn, err := e.dial(ctx, to)
	if err != nil {
		return nil, err
	}
	return e.newLanes(conn, conn.OpenStream)
}

// AcceptLanes gives each session to a function, in a goroutine of its own, until the context ends or the endpoint closes.
func (e *Endpoint) AcceptLanes(ctx context.Context, serve func(*Lanes)) error {
	for {
		conn, err := e.listener.Accept(ctx)
		if err != nil {
			return err
		}
		go func() {
			ctx, cancel := context.WithTimeout(ctx, helloTime)
			defer cancel()
			if l, err := e.newLanes(conn, func() (*quic.Stream, error) { return conn.AcceptStream(ctx) }); err == nil {
				serve(l)
			}
		}()
	}
}

func (e *Endpoint) newLanes(conn *quic.Conn, open func() (*quic.Stream, error)) (*Lanes, error) {
	remote, _ := conn.RemoteAddr().(*net.UDPAddr)
	l := &Lanes{Key: keys.Proved(conn.ConnectionState().TLS), Remote: remote.AddrPort(), quic: conn}
	for range e.config.MaxIncomingStreams {
		stream, err := open()
		if err != nil {
			l.Close(err)
			return nil, describe(err)
		}
		queue := make(chan func() []byte, maxInLane)
		l.streams, l.queues = append(l.streams, stream), append(l.queues, queue)
		go l.write(stream, queue)
	}
	return l, nil
}

func (l *Lanes) write(stream *quic.Stream, queue <-chan func() []byte) {
	for {
		select {
		case encode := <-queue:
			m := encode()
			if _, err := stream.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(m))), m...)); err != nil {
				l.Close(describe(err))
				return
			}
		case <-l.quic.Context().Done():
			return
		}
	}
}

// Send queues a message, which the lane's own goroutine encodes. It never blocks, and an error shows in Receive.
func (l *Lanes) Send(lane int, encode func() []byte) {
	if l.overflowed.Load() {
		return
	}
	select {
	case l.queues[lane] <- encode:
	default:
		l.overflowed.Store(true) // so that none is sent after one that is lost
		go l.Close(fmt.Errorf("%d messages are waiting to be read", maxInLane))
	}
}

// Receive waits for a lane's next message, which may have so many bytes.
func (l *Lanes) Receive(lane, limit int) ([]byte, error) {
	var header [4]byte
	if _, err := io.ReadFull(l.streams[lane], header[:]); err != nil {
		return nil, describe(err)
	}
	size := binary.BigEndian.Uint32(header[:])
	if size > uint32(limit) {
		return nil, fmt.Errorf("a message has %d bytes; the limit is %d", size, limit)
	}
	m := make([]byte, size)
	_, err := io.ReadFull(l.streams[lane], m)
	return m, describe(err)
}

// Close ends the session, and tells the other end why.
func (l *Lanes) Close(reason error) { hangUp(l.quic, reason) }

// Context ends with the session.
func (l *Lanes) Context() context.Context { return l.quic.Context() }
