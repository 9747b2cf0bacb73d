package dnsserver

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel"
)

const socketBuffer = 2 << 20

func listenUDP(family string, address netip.AddrPort, shared bool) (*net.UDPConn, error) {
	var config net.ListenConfig
	if shared {
		config.Control = kernel.SocketOption(unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
	}
	packets, err := config.ListenPacket(context.Background(), "udp"+family, address.String())
	if err != nil {
		return nil, err
	}
	conn := packets.(*net.UDPConn)
	if kernel.Buffer(conn, socketBuffer) != nil { // only root may pass the system's limit
		err = errors.Join(conn.SetReadBuffer(socketBuffer), conn.SetWriteBuffer(socketBuffer))
	}
	// On the wildcard address, a reply must be told to come from the one that was asked.
	if address.Addr() == netip.IPv4Unspecified() {
		err = errors.Join(err, ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, true))
	} else if address.Addr().IsUnspecified() {
		err = errors.Join(err, ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst, true))
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

func (s *Service) serveUDP(ctx context.Context, conn *net.UDPConn, pending chan struct{}) error {
	b, err := newBatch(conn)
	if err != nil {
		return err
	}
	for shortcut := s.shortcut(); ; shortcut.Flush() {
		datagrams, err := b.receive()
		if err != nil {
			return err
		}
		for i := range datagrams {
			d := &datagrams[i]
			if reply, ok := shortcut.Answer(d.data, d.reply[:0], d.from.Addr(), false); ok {
				b.reply(i, reply)
				continue
			}
			select {
			case pending <- struct{}{}:
				go s.answerDatagram(ctx, conn, &Request{Raw: slices.Clone(d.data), From: d.from}, slices.Clone(d.control), pending)
			default:
			}
		}
		b.send()
	}
}

func (s *Service) answerDatagram(ctx context.Context, conn *net.UDPConn, r *Request, control []byte, pending chan struct{}) {
	defer func() { <-pending }()
	r.write = func(reply []byte) error {
		// A signature shows that the source is no forgery.
		if s.Limit != nil && !r.Signed() {
			reply = s.Limit(r, reply)
		}
		if len(reply) > 0 {
			_, _, _ = conn.WriteMsgUDPAddrPort(reply, control, r.From) // the client asks again
		}
		return nil
	}
	_ = s.respond(ctx, r) // nothing follows from a failure
}
