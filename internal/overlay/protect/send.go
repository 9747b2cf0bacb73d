package protect

import (
	"time"

	"github.com/quic-go/quic-go"
)

// This file writes each flow to a stream. QUIC serves the streams in turn, a packet each.

const (
	// Packets are written together, up to maxBatch bytes, as long as writes are quick.
	// In a slow one they would grow stale unseen.
	maxBatch, quickWrite = 32 << 10, 10 * time.Millisecond

	idleAfter = 5 * time.Second
)

// Send copies an IPv6 packet to its flow's buffer, or drops it. It never waits.
func (s *Session) Send(packet []byte) {
	s.flows.add(classify(packet, s.link.own.Load(), s.far.Load()), packet, time.Now())
}

// carry runs a flow until it is idle, or the connection ends.
func (s *Session) carry(f *flow) {
	stream, err := s.conn.OpenUniStreamSync(s.conn.Context())
	if err != nil {
		s.flows.forget(f, true)
		return
	}
	if f.stream.Store(numberOf(stream.StreamID())); f.key == controlKey {
		stream.SetPriority(0, true)
	}
	if s.write(f, stream) != nil {
		s.flows.forget(f, true)
	}
	_ = stream.Close() // fails if it has ended already
}

// numberOf leaves out the bits that say what kind of stream it is.
func numberOf(id quic.StreamID) uint32 { return uint32(id >> 2) }

// write returns nil once it has forgotten a flow for being idle.
func (s *Session) write(f *flow, stream *quic.SendStream) error {
	idle := time.NewTimer(idleAfter)
	defer idle.Stop()
	var batch []byte
	for room := 1; ; idle.Reset(idleAfter) {
		select {
		case <-f.ready:
			start := time.Now()
			batch = s.flows.take(f, batch[:0], room, start)
			s.wrote(len(batch))
			if _, err := stream.Write(batch); err != nil {
				return err
			} else if room = min(2*len(batch)+1, maxBatch); time.Since(start) > quickWrite {
				room = 1
			}
		case <-idle.C:
			if s.flows.forget(f, false) {
				return nil
			}
		case <-stream.Context().Done():
			return stream.Context().Err()
		}
	}
}
