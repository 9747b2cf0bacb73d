// Package tipp is the Topology Information Propagation Protocol. It hands
// prefixes down from providers to customers, and tells each domain and host
// the state of the links on its up-graph.
//
// A Session carries the messages over any reliable stream, and a Subscriber keeps
// what a border tells a host. docs/tipp.md specifies the protocol.
package tipp

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
)

// Port is TIPP's UDP port.
const Port = 6472

// Limits on what one neighbour may send. Passing one ends its session.
const (
	// maxMessage is the size of an encoded message, in bytes. It holds the
	// largest offer that the other limits allow.
	maxMessage = 2 << 20
	// MaxChains bounds the prefixes in an offer, a request, an allocation, or
	// either direction of a link record.
	MaxChains = 128
	// MaxHostChains bounds the prefixes that a host is given.
	MaxHostChains = 64
	// MaxTransits bounds the offers of transit in a message, and those that a domain keeps.
	MaxTransits = 16
	// MaxRecords bounds the link records that a neighbour has in force.
	MaxRecords = MaxChains * addressing.MaxPath

	maxTags = 64 // on one chain
	maxTag  = 32 // bytes
)

// Relationship is what a neighbour is to us.
type Relationship string

// The relationships. Host and Border are the two ends of a subscription.
const (
	Provider Relationship = "provider"
	Customer Relationship = "customer"
	Peer     Relationship = "peer"
	Host     Relationship = "host"
	Border   Relationship = "border"
)

// Inverse returns what we are to a neighbour that is r to us.
func (r Relationship) Inverse() Relationship {
	switch r {
	case Provider:
		return Customer
	case Customer:
		return Provider
	case Host:
		return Border
	case Border:
		return Host
	case Peer:
		return Peer
	}
	return ""
}

// CheckTag returns an error unless tag is 1 to 32 printable ASCII characters
// without a space.
func CheckTag(tag string) error {
	odd := func(c byte) bool { return c <= ' ' || c > '~' }
	if tag == "" || len(tag) > maxTag || slices.ContainsFunc([]byte(tag), odd) {
		return fmt.Errorf("tag %.40q is not valid; use 1 to %d ASCII characters, without spaces", tag, maxTag)
	}
	return nil
}

// Message is one of Hello, Offer, Request, Allocation, Notice, Assignment, Topology,
// Transits and Services. A message is never modified once it is sent or received.
type Message interface{ kind() kind }

// Hello opens a session. It comes again when the sender renews its statements.
type Hello struct {
	From addressing.Domain
	// To is empty from a host, which need not know its border's name.
	To addressing.Domain
	// Role is what the sender takes itself to be to the receiver.
	Role Relationship
	// Clock is the sender's, to the second, and Proof binds the session to its certificate.
	Clock time.Time
	Proof Proof
}

// Offer lists every prefix that a provider would give its customer.
type Offer struct{ Chains []Chain }

// Request lists every offered prefix that the customer wants.
type Request struct{ Prefixes []netip.Prefix }

// Allocation lists every prefix that the provider forwards to the customer.
type Allocation struct{ Prefixes []netip.Prefix }

// Notice tells a peer when the peering ends. A zero time means that it goes on.
type Notice struct {
	Ends time.Time
	// Proof is the sender's word that the two peer.
	Proof Proof
}

// Transits lists every offer of transit that the receiver may use.
type Transits struct{ Offers []Transit }

// Assignment gives a host its block in each of the LAN's prefixes.
type Assignment struct {
	Block  uint16
	Chains []Chain
}

// Topology changes the link records that the sender has in force. The session
// keeps them in order.
type Topology struct {
	Set    []Record
	Forget []Link
}

// Services carries hosts' announcements up their chains, and receipts back. A Subscriber does not take it.
type Services struct{ Body []byte }

// kind is a message's type on the wire.
type kind uint8

const (
	kindHello kind = iota + 1
	kindOffer
	kindRequest
	kindAllocation
	kindNotice
	kindAssignment
	kindTopology
	kindTransits
	kindServices
)

func (Hello) kind() kind      { return kindHello }
func (Offer) kind() kind      { return kindOffer }
func (Request) kind() kind    { return kindRequest }
func (Allocation) kind() kind { return kindAllocation }
func (Notice) kind() kind     { return kindNotice }
func (Assignment) kind() kind { return kindAssignment }
func (Topology) kind() kind   { return kindTopology }
func (Transits) kind() kind   { return kindTransits }
func (Services) kind() kind   { return kindServices }
