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

// A datagram starts with its keys' ID and a counter. The rest is encrypted: which of how many
// pieces it is, the piece's length, the piece, and any padding.
const (
	header, label = 4 + 8, 1 + 1 + 2
	// Overhead is what a datagram adds to its piece.
	Overhead = header + label + 16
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
func (k *Keys) Seal(message []byte, size int) [][]byte { return k.split(message, size, 0) }

// SealAlike returns a message as datagrams of just that size, which nobody can tell from any others.
func (k *Keys) SealAlike(message []byte, size int) [][]byte { return k.split(message, size, size) }

func (k *Keys) split(message []byte, most, least int) (datagrams [][]byte) {
	count := (len(message) + most - Overhead - 1) / (most - Overhead)
	for piece := range slices.Chunk(message, most-Overhead) {
		k.sent++
		size := max(least, Overhead+len(piece))
		d := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(make([]byte, 0, size), k.ID), k.sent)
		d = append(binary.BigEndian.AppendUint16(append(d, byte(len(datagrams)), byte(count)), uint16(len(piece))), piece...)
		datagrams = append(datagrams, k.seal.Seal(d[:header], d[:header], d[header:size-k.seal.Overhead()], nil)) // the header is the nonce
	}
	return datagrams
}

// Open returns the message that a datagram completes, or nil.
func (k *Keys) Open(datagram []byte) []byte {
	if len(datagram) < Overhead {
		return nil
	}
	counter := binary.BigEndian.Uint64(datagram[4:])
	if k.replayed(counter) {
		return nil
	}
	text, err := k.open.Open(nil, datagram[:header], datagram[header:], nil)
	if err != nil {
		return nil
	}
	index, count, length := int(text[0]), int(text[1]), int(binary.BigEndian.Uint16(text[2:]))
	if index >= count || count > maxPieces || length == 0 || label+length > len(text) || (count-1)*(len(text)-label) > maxMessage {
		return nil
	}
	piece := text[label:][:length]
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
