package overlay

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
)

// This file notices a path that has become narrower. QUIC finds out how large a packet the path
// takes, and never doubts that again, so large packets would vanish while keep-alives pass. Only a
// new connection starts from the smallest size.

const (
	// largePacket is one that starts probes. Those of an idle link are smaller.
	largePacket = 400
	probeEvery  = 100 * time.Millisecond
	// maxUnanswered is too many for loss to explain.
	maxUnanswered = 15
)

var errNarrowed = errors.New("the path has become narrower, and is being measured again")

// gauge is safe for concurrent use.
type gauge struct {
	used       atomic.Bool
	unanswered atomic.Int32
	waiting    atomic.Bool
}

func (g *gauge) sent(size int) {
	if size > largePacket && !g.used.Load() {
		g.used.Store(true)
	}
}

func (g *gauge) answered() { g.waiting.Store(false); g.unanswered.Store(0) }

// tick is told whether anything has come since the last. Silence says nothing of size.
func (g *gauge) tick(heard bool) (probe, narrowed bool) {
	if g.waiting.Load() {
		return true, heard && g.unanswered.Add(1) >= maxUnanswered
	}
	probe = g.used.Swap(false)
	g.waiting.Store(probe)
	return probe, false
}

// watchWidth probes, and answers probes, until the connection ends.
func (s *session) watchWidth(asked <-chan struct{}) {
	ticker, padded := time.NewTicker(probeEvery), append([]byte{kindProbe}, make([]byte, 1500)...)
	defer ticker.Stop()
	for received := uint64(0); ; {
		select {
		case <-asked:
			_ = s.SendDatagram([]byte{kindAnswer}) // as if lost
		case <-ticker.C:
			before := received
			received = s.ConnectionStats().PacketsReceived
			if probe, narrowed := s.width.tick(received > before); narrowed {
				hangUp(s.Conn, errNarrowed)
			} else if probe {
				s.sendProbe(padded)
			}
		case <-s.Context().Done():
			return
		}
	}
}

// sendProbe sends as much of a datagram as QUIC takes, which it tells by refusing more.
func (s *session) sendProbe(padded []byte) {
	if limit, ok := errors.AsType[*quic.DatagramTooLargeError](s.SendDatagram(padded)); ok {
		_ = s.SendDatagram(padded[:limit.MaxDatagramPayloadSize]) // as if lost
	}
}
