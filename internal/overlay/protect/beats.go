package protect

import (
	"encoding/binary"
	"time"
)

// This file sends and hears beats: numbered datagrams, which show loss even on a link that is idle or down.

// KindBeat is the first byte of one.
const KindBeat = 4

const (
	beatHeader     = 9
	beatsPerSecond = 10
	beatEvery      = time.Second / beatsPerSecond
	// paddedBeat fits QUIC's smallest packet. A link that is down must show that it carries large packets too.
	paddedBeat = 1100
)

type beat struct {
	number  uint32
	verdict verdict
	shared  []uint32
}

func (b beat) encode(padded bool) []byte {
	datagram := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32([]byte{KindBeat}, b.number), uint16(b.verdict.share))
	var down byte
	if b.verdict.down {
		down = 1
	}
	datagram = append(datagram, down, byte(len(b.shared)))
	for _, stream := range b.shared {
		datagram = binary.BigEndian.AppendUint32(datagram, stream)
	}
	if padded {
		datagram = append(datagram, make([]byte, paddedBeat-len(datagram))...)
	}
	return datagram
}

func decodeBeat(datagram []byte) (b beat, ok bool) {
	if len(datagram) < beatHeader || len(datagram) < beatHeader+4*int(datagram[8]) {
		return b, false
	}
	b.number, b.verdict = binary.BigEndian.Uint32(datagram[1:]), verdict{min(int(binary.BigEndian.Uint16(datagram[5:])), whole), datagram[7] == 1}
	for i := range int(datagram[8]) {
		b.shared = append(b.shared, binary.BigEndian.Uint32(datagram[beatHeader+4*i:]))
	}
	return b, true
}

// beat runs until the connection ends. It also tells the far end of each new hierarchy.
func (s *Session) beat() {
	ticker := time.NewTicker(beatEvery)
	defer ticker.Stop()
	var told *Hierarchy
	for number, before := uint32(1), s.conn.ConnectionStats(); ; number++ {
		if h := s.link.shown.Load(); h != told && s.telling.TryWriteAll(h.encode()) == nil {
			told = h
		}
		now := s.conn.ConnectionStats()
		s.link.Meter.count(int64(now.BytesSent-before.BytesSent), int64(now.BytesLost-before.BytesLost), now.SmoothedRTT)
		before = now
		own, down := s.link.Meter.report()
		_ = s.conn.SendDatagram(beat{number, own, s.flows.shared(time.Now())}.encode(down)) // as if lost
		select {
		case <-ticker.C:
		case <-s.conn.Context().Done():
			return
		}
	}
}

// Hear takes a datagram that starts with KindBeat. One goroutine calls it.
func (s *Session) Hear(datagram []byte) {
	b, ok := decodeBeat(datagram)
	missed, first := int32(b.number-s.heard)-1, s.heard == 0
	if !ok || missed < 0 { // it was overtaken
		return
	}
	s.heard = b.number
	s.shared.Store(&b.shared)
	if s.link.Meter.hear(int(missed), b.verdict) || first {
		s.link.Judged()
	}
}
