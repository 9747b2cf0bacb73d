package dnsserver

import (
	"context"
	"net"
	"slices"
)

const (
	socketBuffer = 2 << 20
	// maxDatagram is the largest request over UDP. Of a larger one, the end is lost.
	maxDatagram = 4096
)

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
