package icmp6

import (
	"net/netip"
	"slices"

	"golang.org/x/net/ipv6"

	"github.com/nira/nira/addressing"
)

// Node Information messages (RFC 4620) have a type, a code, a checksum, a
// query type, flags and a nonce. A reply's name follows a 4-byte TTL.
const (
	nameHeader = 16
	nameOffset = nameHeader + 4
	nodeName   = 2 // the query type
)

// Nonce pairs a reply with its query.
type Nonce [8]byte

func nameMessage(kind ipv6.ICMPType, nonce Nonce, data ...[]byte) []byte {
	return slices.Concat([]byte{byte(kind), 0, 0, 0, 0, nodeName, 0, 0}, nonce[:], slices.Concat(data...))
}

func isName(b []byte, kind ipv6.ICMPType) bool {
	return len(b) >= nameHeader && b[0] == byte(kind) && b[1] == 0 && b[4] == 0 && b[5] == nodeName
}

// NameQuery asks the node at an address for its name.
func NameQuery(nonce Nonce, subject netip.Addr) []byte {
	return nameMessage(ipv6.ICMPTypeNodeInformationQuery, nonce, subject.AsSlice())
}

// AnswerName returns the reply to a message, if that is a query for our name.
func AnswerName(query []byte, name addressing.Domain) ([]byte, bool) {
	if !isName(query, ipv6.ICMPTypeNodeInformationQuery) {
		return nil, false
	}
	// A second zero at the end marks a name that is not fully qualified.
	return nameMessage(ipv6.ICMPTypeNodeInformationResponse, Nonce(query[8:]), []byte{0, 0, 0, 0, byte(len(name))}, []byte(name), []byte{0, 0}), true
}

// ParseName reads a reply, and returns the first label of its name.
func ParseName(b []byte) (Nonce, addressing.Domain, bool) {
	if !isName(b, ipv6.ICMPTypeNodeInformationResponse) || len(b) <= nameOffset || len(b) <= nameOffset+int(b[nameOffset]) {
		return Nonce{}, "", false
	}
	name, err := addressing.ParseDomain(string(b[nameOffset+1:][:b[nameOffset]]))
	return Nonce(b[8:]), name, err == nil
}
