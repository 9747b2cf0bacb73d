package protect

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/quic-go/quic-go"
)

// This file reads the far end's streams. One that is not read stalls its own flow there, and no other.

// patience is how long a window's packets may wait for the next link, in all. Without a limit,
// an end that reads nothing could have us keep streams open until there were none left.
const patience = 5 * time.Second

func (s *Session) learn(stream *quic.ReceiveStream) {
	for {
		h, err := readHierarchy(stream)
		if errors.Is(err, errMalformed) {
			s.refuse("a hierarchy")
		}
		if err != nil {
			return
		}
		s.far.Store(h)
	}
}

func (s *Session) receive(stream *quic.ReceiveStream, arrived chan<- []byte) {
	for r, left, passed := bufio.NewReaderSize(stream, 16<<10), patience, 0; ; {
		packet, err := readPacket(r, s.link.MTU)
		if errors.Is(err, errMalformed) {
			s.refuse("a packet")
		}
		if err != nil {
			return
		}
		if left > 0 {
			left -= s.hold(packet, numberOf(stream.StreamID()), left)
		}
		if passed += len(packet); passed >= window {
			left, passed = patience, 0
		}
		arrived <- packet
	}
}

// hold waits while a packet's gate on the next link is shut, and returns for how long it has.
func (s *Session) hold(packet []byte, stream uint32, limit time.Duration) (waited time.Duration) {
	for waited < limit && s.conn.Context().Err() == nil {
		g := s.link.Junction.gateOf(pairOf(packet))
		if g == nil || slices.Contains(*s.shared.Load(), stream) || classify(packet, nil, nil).urgent() {
			break
		}
		opened, start := g.pass(len(packet)), time.Now()
		if opened == nil {
			break
		} else if waited == 0 {
			s.link.Held.Add(1)
		}
		select {
		case <-opened:
		case <-time.After(beatEvery):
			g.writeOff()
		}
		waited += time.Since(start)
	}
	return waited
}

func readPacket(r io.Reader, mtu int) ([]byte, error) {
	var length [2]byte
	if _, err := io.ReadFull(r, length[:]); err != nil {
		return nil, err
	}
	size := int(binary.BigEndian.Uint16(length[:]))
	if size < ipv6Header || size > mtu {
		return nil, errMalformed
	}
	packet := make([]byte, size)
	if _, err := io.ReadFull(r, packet); err != nil {
		return nil, err
	} else if packet[0]>>4 != 6 {
		return nil, errMalformed
	}
	return packet, nil
}
