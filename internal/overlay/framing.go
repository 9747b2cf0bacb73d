package overlay

import (
	"encoding/binary"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nira/nira/internal/tunnel"
)

// This file fits packets to datagrams. It does no I/O.
//
// QUIC finds out how large a datagram the path takes, but never that the path has since
// narrowed. So packets go whole only while probes of the largest size are being answered.

// A datagram is an IPv6 packet as it is, or starts with one of these.
const (
	kindPiece  = 1 // then the packet's number in 4 bytes, the piece's index, and the count
	kindProbe  = 2 // then padding, to the MTU
	kindAnswer = 3
)

const (
	pieceHeader = 7
	// pieceSize fits the 576 bytes that every IPv4 path should carry.
	pieceSize = 460
	maxPieces = (MTU + pieceSize - 1) / pieceSize
	// A probe goes in each interval that has had a large packet, and so many may be unanswered.
	probeEvery, maxUnanswered = 200 * time.Millisecond, 3
)

// framer is one connection's. Any goroutine may call whole, and one each of the rest.
type framer struct {
	credit atomic.Int32 // the probes that may yet go unanswered
	large  atomic.Bool
	number uint32
	pieces tunnel.Assembler
}

func (f *framer) whole() bool { return f.credit.Load() > 0 }

// pack sends a packet by a function, which reports whether a datagram was small enough.
func (f *framer) pack(packet []byte, send func(datagram []byte) bool) {
	if len(packet) > pieceSize && !f.large.Load() {
		f.large.Store(true)
	}
	if (len(packet) <= pieceSize || f.whole()) && send(packet) {
		return
	}
	f.number++
	datagram := append(binary.BigEndian.AppendUint32([]byte{kindPiece}, f.number), 0, byte((len(packet)+pieceSize-1)/pieceSize))
	for piece := range slices.Chunk(packet, pieceSize) {
		datagram = append(datagram[:pieceHeader], piece...)
		send(datagram)
		datagram[5]++
	}
}

// probe returns the one that is due in this interval, or nil.
func (f *framer) probe() []byte {
	if !f.large.Swap(false) {
		return nil
	} else if f.whole() {
		f.credit.Add(-1)
	}
	return append([]byte{kindProbe}, make([]byte, MTU-1)...)
}

// unpack returns the packet that a datagram completes, if any, and whether it asks for an answer.
func (f *framer) unpack(datagram []byte) (packet []byte, asks bool) {
	switch {
	case len(datagram) == 0:
	case datagram[0] == kindProbe:
		return nil, true
	case datagram[0] == kindAnswer:
		f.credit.Store(maxUnanswered + 1)
	case datagram[0] != kindPiece:
		packet = datagram
	case len(datagram) > pieceHeader && datagram[5] < datagram[6] && datagram[6] <= maxPieces:
		packet = f.pieces.Add(uint64(binary.BigEndian.Uint32(datagram[1:])), int(datagram[5]), int(datagram[6]), datagram[pieceHeader:])
	}
	if len(packet) > MTU || !isIPv6(packet) {
		return nil, false
	}
	return packet, false
}
