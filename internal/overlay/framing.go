package overlay

import (
	"encoding/binary"
	"slices"

	"github.com/nira/nira/internal/tunnel"
)

// This file fits packets to datagrams. It does no I/O.

// A datagram is an IPv6 packet as it is, or starts with one of these.
const (
	kindPiece  = 1 // then the packet's number in 4 bytes, the piece's index, and the count
	kindProbe  = 2 // then padding
	kindAnswer = 3
)

const (
	pieceHeader = 7
	// pieceSize fits QUIC's smallest packet, of 1,200 bytes.
	pieceSize = 1100
	maxPieces = (MTU + pieceSize - 1) / pieceSize
)

// framer is one connection's. One goroutine may pack while another unpacks.
type framer struct {
	number uint32
	pieces tunnel.Assembler
}

// pack sends a packet by a function, which reports whether a datagram was small enough.
func (f *framer) pack(packet []byte, send func(datagram []byte) bool) {
	if send(packet) {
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

// unpack returns the packet that a datagram is or completes, or nil.
func (f *framer) unpack(datagram []byte) []byte {
	packet := datagram
	if len(datagram) > pieceHeader && datagram[0] == kindPiece && datagram[5] < datagram[6] && datagram[6] <= maxPieces {
		packet = f.pieces.Add(uint64(binary.BigEndian.Uint32(datagram[1:])), int(datagram[5]), int(datagram[6]), datagram[pieceHeader:])
	}
	if len(packet) > MTU || !isIPv6(packet) {
		return nil
	}
	return packet
}
