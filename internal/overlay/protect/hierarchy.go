package protect

import (
	"encoding/binary"
	"errors"
	"io"
	"math"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/exposure"
)

// This file says which flow a packet is of. It does no I/O.

// Hierarchy is how a domain's addresses are divided. A host has none.
type Hierarchy struct {
	Prefixes []netip.Prefix
	SlotBits int
}

// SetHierarchy gives a link that of its own domain, and the prefixes of it that the far end may know.
func (l *Link) SetHierarchy(own Hierarchy, shown []netip.Prefix) {
	l.own.Store(&own)
	if old := l.shown.Load(); old == nil || !slices.Equal(old.Prefixes, shown) {
		l.shown.Store(&Hierarchy{shown, own.SlotBits})
	}
}

const (
	maxSlotBits = 32
	ipv6Header  = 40
	// A probe is UDP to the agents' port, in a packet of at most maxProbe bytes.
	udp, agentPort, maxProbe = 17, exposure.AgentPort, 256
)

// owner is a part of a hierarchy. A customer or a host is the same one in every prefix.
type owner struct {
	kind   ownerKind
	number uint32
}

type ownerKind uint8

const (
	elsewhere ownerKind = iota
	customer            // by slot
	host                // by block
	chain               // by the prefix's index: all that is above the domain that way
	crowd               // whatever is past a limit
	probes              // of one source, wherever they go
	control             // the two ends' own packets
)

// flowKey is where a packet has come from at this end, and where it goes on to at the other.
type flowKey struct{ from, to owner }

var controlKey = flowKey{owner{kind: control}, owner{kind: control}}

// urgent flows are never held back.
func (k flowKey) urgent() bool { return k.to.kind == probes || k.to.kind == control }

// pair is a packet's source and destination, and so its route.
type pair [32]byte

func pairOf(packet []byte) pair { return pair(packet[8:ipv6Header]) }

// block is the addresses of one host.
type block [14]byte

func (p pair) destination() block { return block(p[16:]) }

func classify(packet []byte, near, far *Hierarchy) flowKey {
	src, dst := netip.AddrFrom16([16]byte(packet[8:])), netip.AddrFrom16([16]byte(packet[24:]))
	switch {
	case dst.IsLinkLocalUnicast() || dst.IsLinkLocalMulticast(): // which no router forwards
		return controlKey
	case packet[6] == udp && len(packet) >= ipv6Header+4 && len(packet) <= maxProbe && binary.BigEndian.Uint16(packet[ipv6Header+2:]) == agentPort:
		return flowKey{near.side(src, dst), owner{kind: probes}}
	}
	return flowKey{near.side(src, dst), far.side(dst, src)}
}

// side returns where an address is, as a domain sees it. One that is not below the domain is
// up the chain of the pair's other address.
func (h *Hierarchy) side(addr, other netip.Addr) owner {
	if i := h.find(addr); i >= 0 {
		return h.below(h.Prefixes[i], addr)
	} else if i := h.find(other); i >= 0 {
		return owner{chain, uint32(i)}
	}
	return owner{}
}

func (h *Hierarchy) find(addr netip.Addr) int {
	for i := 0; h != nil && i < len(h.Prefixes); i++ {
		if h.Prefixes[i].Contains(addr) {
			return i
		}
	}
	return -1
}

func (h *Hierarchy) below(prefix netip.Prefix, addr netip.Addr) owner {
	raw, slot := addr.As16(), uint32(0)
	for bit := prefix.Bits(); bit < min(prefix.Bits()+h.SlotBits, addressing.MaxPrefixBits); bit++ {
		slot = slot<<1 | uint32(raw[bit/8]>>(7-bit%8)&1)
	}
	if slot != 0 {
		return owner{customer, slot}
	}
	if number := binary.BigEndian.Uint16(raw[12:]); addr == addressing.Address(prefix, number, binary.BigEndian.Uint16(raw[14:])) {
		return owner{host, uint32(number)}
	}
	return owner{kind: host} // a host with no agent counts as the operator
}

func (h *Hierarchy) encode() []byte {
	prefixes := h.Prefixes[:min(len(h.Prefixes), math.MaxUint8)]
	message := []byte{byte(h.SlotBits), byte(len(prefixes))}
	for _, prefix := range prefixes {
		message = append(append(message, prefix.Addr().AsSlice()...), byte(prefix.Bits()))
	}
	return message
}

var errMalformed = errors.New("malformed")

func readHierarchy(r io.Reader) (*Hierarchy, error) {
	var field [17]byte
	if _, err := io.ReadFull(r, field[:2]); err != nil {
		return nil, err
	} else if field[0] > maxSlotBits {
		return nil, errMalformed
	}
	h := &Hierarchy{SlotBits: int(field[0])}
	for range field[1] {
		if _, err := io.ReadFull(r, field[:]); err != nil {
			return nil, err
		} else if field[16] > addressing.MaxPrefixBits {
			return nil, errMalformed
		}
		h.Prefixes = append(h.Prefixes, netip.PrefixFrom(netip.AddrFrom16([16]byte(field[:16])), int(field[16])))
	}
	return h, nil
}
