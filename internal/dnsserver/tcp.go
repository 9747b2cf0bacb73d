package dnsserver

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/nira/nira/internal/loop"
)

// patience is how long a client has to send a whole message, or to take one.
const patience = 10 * time.Second

func (s *Service) serveTCP(ctx context.Context, listener net.Listener, clients *crowd) error {
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return err
		} else if err != nil { // out of files or memory, which will pass
			loop.Sleep(ctx, 50*time.Millisecond)
			continue
		}
		from := unmapped(conn.RemoteAddr().(*net.TCPAddr).AddrPort())
		hangUp := func() { _ = conn.Close() }
		joined := clients.join(from.Addr(), hangUp)
		go func() {
			defer clients.leave(joined)
			defer hangUp()
			defer context.AfterFunc(ctx, hangUp)()
			s.converse(ctx, conn, from, joined)
		}()
	}
}

func unmapped(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

// converse answers in order, so that a client's updates are applied in order.
func (s *Service) converse(ctx context.Context, conn net.Conn, from netip.AddrPort, c *client) {
	reader, shortcut, buffer := bufio.NewReaderSize(conn, 512), s.shortcut(), make([]byte, 0, 512)
	write := func(reply []byte) error {
		c.heard()
		return writeFramed(conn, reply)
	}
	for err := error(nil); err == nil; shortcut.Flush() {
		var message []byte
		if message, err = readFramed(conn, reader); err != nil {
			return
		}
		c.heard()
		if reply, ok := shortcut.Answer(message, buffer, from.Addr(), true); ok {
			err = write(reply)
		} else {
			err = s.respond(ctx, &Request{Raw: message, From: from, Stream: true, write: write})
		}
	}
}

type stream interface {
	io.Writer
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
}

// readFramed takes memory as the bytes come, and not as they are promised.
func readFramed(conn stream, reader io.Reader) ([]byte, error) {
	var length uint16
	if err := errors.Join(conn.SetReadDeadline(time.Now().Add(patience)), binary.Read(reader, binary.BigEndian, &length)); err != nil {
		return nil, err
	}
	message, err := io.ReadAll(io.LimitReader(reader, int64(length)))
	if err == nil && len(message) < int(length) {
		err = io.ErrUnexpectedEOF
	}
	return message, err
}

func writeFramed(conn stream, message []byte) error {
	if err := conn.SetWriteDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	_, err := conn.Write(append(binary.BigEndian.AppendUint16(make([]byte, 0, 2+len(message)), uint16(len(message))), message...))
	return err
}
