package dnsserver

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"

	"github.com/quic-go/quic-go"
	"golang.org/x/time/rate"
)

// This file is RFC 9250: each request has a stream of its own.

const (
	quicNoError, quicProtocolError, quicExcessiveLoad = 0, 2, 4
	maxStreams                                        = 32 // at once, on a connection
	// Past so many handshakes a second, a client must first prove its address.
	trustedHandshakes = 100
)

func newTransport(conn *net.UDPConn) *quic.Transport {
	handshakes := rate.NewLimiter(trustedHandshakes, trustedHandshakes)
	return &quic.Transport{Conn: conn, VerifySourceAddress: func(net.Addr) bool { return !handshakes.Allow() }}
}

// listenQUIC takes no data before the handshake ends, since an update could be replayed.
func listenQUIC(transport *quic.Transport, certificate func() *tls.Certificate) (*quic.Listener, error) {
	const window, firstPacket = 128 << 10, 1200 // the default does not fit the smallest link
	return transport.Listen(
		&tls.Config{NextProtos: []string{"doq"}, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return certificate(), nil }},
		&quic.Config{
			MaxIdleTimeout: 3 * patience, MaxIncomingStreams: maxStreams, MaxIncomingUniStreams: -1, InitialPacketSize: firstPacket,
			InitialConnectionReceiveWindow: window, MaxConnectionReceiveWindow: window,
		})
}

func (s *Service) serveQUIC(ctx context.Context, listener *quic.Listener, clients *crowd) error {
	for {
		conn, err := listener.Accept(ctx)
		if err != nil {
			return err
		}
		from := unmapped(conn.RemoteAddr().(*net.UDPAddr).AddrPort())
		joined := clients.join(from.Addr(), func() { _ = conn.CloseWithError(quicExcessiveLoad, "") })
		go func() {
			defer clients.leave(joined)
			for stream, err := conn.AcceptStream(ctx); err == nil; stream, err = conn.AcceptStream(ctx) {
				joined.heard()
				go s.answerStream(ctx, conn, stream, from)
			}
			_ = conn.CloseWithError(quicNoError, "")
		}()
	}
}

func (s *Service) answerStream(ctx context.Context, conn *quic.Conn, stream *quic.Stream, from netip.AddrPort) {
	defer stream.Close()
	defer stream.CancelRead(quicNoError)
	message, err := readFramed(stream, stream)
	if errors.As(err, new(*quic.StreamError)) { // the client has lost interest
		stream.CancelWrite(quicNoError)
		return
	} else if err == nil {
		_, err = io.ReadFull(stream, make([]byte, 1))
	}
	if !errors.Is(err, io.EOF) || len(message) < headerSize || binary.BigEndian.Uint16(message) != 0 {
		_ = conn.CloseWithError(quicProtocolError, "a stream has one message, whose ID is 0")
		return
	}
	request := &Request{Raw: message, From: from, Stream: true, encrypted: true, write: func(reply []byte) error { return writeFramed(stream, reply) }}
	if s.respond(ctx, request) != nil {
		stream.CancelWrite(quicNoError)
	}
}
