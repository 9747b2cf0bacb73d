// Package tunnel turns messages of any size into datagrams that fit a path, and
// back. Each datagram is encrypted and counts once, however many copies arrive.
// It does no I/O.
package tunnel

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"slices"
)

// A datagram starts with its keys' ID, a counter, and which of how many pieces it is.
const (
	header = 4 + 8 + 1 + 1
	// Overhead is what a datagram adds to its piece.
	Overhead = header + 16
	// SecretSize is what New takes: the ID, and an AES-256-GCM key for each direction.
	SecretSize = 4 + 2*32

	// window counters are remembered. A copy on a slower route must not lag more.
	window = 1 << 13
	// maxPieces holds the largest IP packet at the smallest MTU.
	maxPieces  = 64
	maxMessage = 1<<16 + 1<<14 // leaves room for a short last piece
)

// Keys is one end of a tunnel. It is not safe for concurrent use.
type Keys struct {
	ID         uint32
	seal, open cipher.AEAD
	sent       uint64

	highest uint64
	seen    [window / 64]uint64
	pieces  Assembler
}

// New derives keys from a secret that both ends have. Exactly one end is first.
func New(secret [SecretSize]byte, first bool) *Keys {
	gcm := func(key []byte) cipher.AEAD {
		block, _ := aes.NewCipher(key) // fails only for a wrong size
		aead, _ := cipher.NewGCM(block)
		return aead
	}
	k := &Keys{ID: binary.BigEndian.Uint32(secret[:]), seal: gcm(secret[4:36]), open: gcm(secret[36:])}
	if !first {
		k.seal, k.open = k.open, k.seal
	}
	return k
}

// IDOf returns the ID of the keys that a datagram is for.
func IDOf(datagram []byte) (uint32, bool) {
	if len(datagram) < Overhead {
		return 0, false
	}
	return binary.BigEndian.Uint32(datagram), true
}

// Seal returns a message as datagrams of at most size bytes.
func (k *Keys) Seal(message []byte, size int) (datagrams [][]byte) {
	count := (len(message) + size - Overhead - 1) / (size - Overhead)
	for piece := range slices.Chunk(message, size-Overhead) {
		k.sent++
		d := binary.BigEndian.AppendUint32(make([]byte, 0, Overhead+len(piece)), k.ID)
		d = append(binary.BigEndian.AppendUint64(d, k.sent), byte(len(datagrams)), byte(count))
		datagrams = append(datagrams, k.seal.Seal(d, d[:12], piece, slices.Clone(d)))
	}
	return datagrams
}

// Open returns the message that a datagram completes, or nil.
func (k *Keys) Open(datagram []byte) []byte {
	if len(datagram) < Overhead {
		return nil
	}
	counter, index, count := binary.BigEndian.Uint64(datagram[4:]), int(datagram[12]), int(datagram[13])
	if index >= count || count > maxPieces || (count-1)*(len(datagram)-Overhead) > maxMessage || k.replayed(counter) {
		return nil
	}
	piece, err := k.open.Open(nil, datagram[:12], datagram[header:], datagram[:header])
	if err != nil || len(piece) == 0 {
		return nil
	}
	if k.mark(counter); count == 1 {
		return piece
	}
	return k.pieces.Add(counter-uint64(index), index, count, piece)
}

func (k *Keys) replayed(counter uint64) bool {
	return counter <= k.highest && (k.highest-counter >= window || k.seen[counter%window/64]>>(counter%64)&1 == 1)
}

func (k *Keys) mark(counter uint64) {
	if counter > k.highest {
		for skipped := range min(counter-k.highest, window) {
			bit := (counter - skipped) % window
			k.seen[bit/64] &^= 1 << (bit % 64)
		}
		k.highest = counter
	}
	k.seen[counter%window/64] |= 1 << (counter % 64)
}
