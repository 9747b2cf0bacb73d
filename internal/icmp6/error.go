// Package icmp6 is the ICMPv6 that borders and agents exchange: route failures
// that name their link, and the query for a router's name.
package icmp6

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv6"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/format"
)

// Reason is why a border could not forward a packet.
type Reason uint8

// The reasons.
const (
	NoRoute Reason = iota + 1
	LinkDown
	Unallocated
	LANDown
)

// Failure is a border's account of a dropped packet.
type Failure struct {
	Reason Reason
	At     addressing.Domain
	// Towards is the far end of a link that is down.
	Towards addressing.Domain
}

func (f Failure) String() string {
	switch f.Reason {
	case NoRoute:
		return fmt.Sprintf("%s has no route for this pair", f.At)
	case LinkDown:
		return fmt.Sprintf("the link %s-%s is down", f.At, f.Towards)
	case Unallocated:
		return fmt.Sprintf("%s has not allocated this address", f.At)
	case LANDown:
		return fmt.Sprintf("the LAN of %s is down", f.At)
	}
	return fmt.Sprintf("%s dropped the packet", f.At)
}

const (
	// MaxQuote is how much of a packet an error repeats. It leaves room in
	// 1280 bytes for two long names.
	MaxQuote = 1024
	// A Failure travels as an RFC 4884 object, of a class for private use. Its data starts with the version.
	failureClass, failureVersion = 247, 1
)

// The codes of Destination Unreachable.
const (
	CodeNoRoute            = 0
	CodeProhibited         = 1
	codeAddressUnreachable = 3
	codePortUnreachable    = 4
)

// Marshal returns the Destination Unreachable for a packet, without its checksum.
func (f Failure) Marshal(packet []byte) ([]byte, error) {
	object := fmt.Appendf([]byte{0, 0, failureClass, byte(f.Reason), failureVersion}, "%s/%s", f.At, f.Towards)
	object = append(object, make([]byte, -len(object)&3)...)
	binary.BigEndian.PutUint16(object, uint16(len(object)))
	code := codeAddressUnreachable
	if f.Reason == NoRoute {
		code = CodeNoRoute
	}
	body := &icmp.DstUnreach{Data: packet[:min(len(packet), MaxQuote)], Extensions: []icmp.Extension{&icmp.RawExtension{Data: object}}}
	return (&icmp.Message{Type: ipv6.ICMPTypeDestinationUnreachable, Code: code, Body: body}).Marshal(nil)
}

// Error is a Destination Unreachable, a Packet Too Big or a Time Exceeded, as received.
type Error struct {
	Expired bool // Time Exceeded
	Code    int
	// MTU is set only by Packet Too Big.
	MTU int
	// Quote is the start of the packet, and Quoted its reading.
	Quote  []byte
	Quoted Packet
	// Failure is zero unless a border gave one.
	Failure Failure
	// version is that of the border's account. A later one is not read.
	version uint8
}

// ParseError reads an ICMPv6 message, and reports whether it is an Error.
func ParseError(b []byte) (Error, bool) {
	const header, extensionHeader = 8, 4
	if len(b) < header {
		return Error{}, false
	}
	e, quote := Error{Expired: b[0] == byte(ipv6.ICMPTypeTimeExceeded), Code: int(b[1])}, b[header:]
	if b[0] == byte(ipv6.ICMPTypePacketTooBig) {
		e.MTU = int(min(max(binary.BigEndian.Uint32(b[4:]), 1280), 1<<16))
	} else if length := 8 * int(b[4]); length > 0 && length+extensionHeader <= len(quote) {
		e.Failure, e.version = parseFailure(quote[length+extensionHeader:])
		quote = quote[:length]
	}
	var ok bool
	e.Quote = slices.Clone(quote)
	e.Quoted, ok = ParsePacket(e.Quote)
	return e, ok && (e.Expired || e.MTU > 0 || b[0] == byte(ipv6.ICMPTypeDestinationUnreachable))
}

func parseFailure(object []byte) (_ Failure, version uint8) {
	if len(object) < 5 || object[2] != failureClass || int(binary.BigEndian.Uint16(object)) != len(object) {
		return Failure{}, 0
	} else if version = object[4]; version != failureVersion {
		return Failure{}, version
	}
	at, towards, _ := strings.Cut(strings.TrimRight(string(object[5:]), "\x00"), "/")
	f := Failure{Reason: Reason(object[3])}
	f.At, _ = addressing.ParseDomain(at)
	f.Towards, _ = addressing.ParseDomain(towards)
	if f.At == "" || f.Reason == LinkDown && f.Towards == "" {
		return Failure{}, version
	}
	return f, version
}

// AboutRoute is false for Port Unreachable, which shows that a route works.
func (e Error) AboutRoute() bool {
	return e.Expired || e.Code != codePortUnreachable
}

// Prohibited reports whether a filter says that it has refused the packet.
func (e Error) Prohibited() bool {
	return !e.Expired && e.MTU == 0 && e.Code == CodeProhibited
}

// Describe says what an error from an address means.
func (e Error) Describe(from netip.Addr) string {
	switch {
	case e.Failure.At != "":
		return e.Failure.String()
	case e.Expired:
		return fmt.Sprintf("the hop limit ran out at %s", from)
	}
	text := fmt.Sprintf("%s reports that the destination is unreachable (code %d)", from, e.Code)
	if err := format.Check("its account", uint64(e.version), failureVersion); err != nil {
		return fmt.Sprintf("%s; %v", text, err)
	}
	return text
}
