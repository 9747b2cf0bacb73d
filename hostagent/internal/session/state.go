// Package session is the protocol between two agents. They swap their whole
// state over TLS whenever either has news, and that gives the keys for the
// datagrams that probe routes and carry packets. Nothing stays connected, so an
// idle agent is silent, and a restart loses nothing. docs/agent.md specifies it.
package session

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/tipp"
)

// Port is the agents' port, in TCP and UDP.
const Port = exposure.AgentPort

// Limits on a state.
const (
	// MaxChannels is how many each side may open.
	MaxChannels = 32
	MaxServices = 64
	// MaxDown links are named. Probes find any others.
	MaxDown  = 32
	maxState = 1 << 20
	// maxProofs is the bytes of proof in a state. Addresses past that go unproved.
	maxProofs = 384 << 10
)

// Number names a channel. It is also the last part of the channel's locators.
// The agent with the lower identity opens the even ones.
type Number uint8

// plain is the last part of the address that is not a locator.
const plain = 1

// FirstFresh and the numbers above it are no channel's. An opener takes one for a
// locator that no firewall on its route remembers.
const FirstFresh Number = 128

// FirstNumber returns the first channel that an agent opens to a peer.
func FirstNumber(own, peer netip.Addr) Number {
	if own.Less(peer) {
		return 2
	}
	return 3
}

// Locator returns a host's address in a channel, given any of its addresses on that chain.
func (n Number) Locator(addr netip.Addr) netip.Addr {
	bytes := addr.As16()
	bytes[15] = byte(n)
	return netip.AddrFrom16(bytes)
}

// Pair returns a route's locators in a channel.
func (n Number) Pair(p choice.Pair) choice.Pair {
	return choice.Pair{Src: n.Locator(p.Src), Dst: n.Locator(p.Dst)}
}

// NumberOf returns the last part of a locator.
func NumberOf(locator netip.Addr) Number { return Number(locator.As16()[15]) }

// Plain returns the plain pair behind two locators of one channel, of which one may
// be fresh, and that channel. Any other pair comes back as it is, with 0.
func Plain(p choice.Pair) (choice.Pair, Number) {
	n, other := min(NumberOf(p.Src), NumberOf(p.Dst)), max(NumberOf(p.Src), NumberOf(p.Dst))
	if n <= plain || n >= FirstFresh || other != n && other < FirstFresh {
		return p, 0
	}
	return Number(plain).Pair(p), n
}

// State is all that an agent tells one peer.
type State struct {
	Name config.Name `json:"name"`
	// Boot changes when the agent restarts. Within a boot, Serial orders all news.
	Boot      uint64    `json:"boot"`
	Serial    uint64    `json:"serial"`
	Addresses []Address `json:"addresses"`
	// Ordinary means that it has no border, so there may be a firewall on the way.
	Ordinary bool `json:"ordinary,omitempty"`
	// Down is the links of its up-graph that have failed.
	Down []tipp.Link `json:"down,omitempty"`
	// Terms hold for every channel between the two.
	Terms    choice.Policy `json:"terms,omitempty"`
	Channels []Channel     `json:"channels,omitempty"`
	Services []Service     `json:"services,omitempty"`
}

// Address is a plain address.
type Address struct {
	Addr netip.Addr `json:"address"`
	tipp.Chain
	Priority uint16 `json:"priority"`
	// Way is set if the chain passes through a transit. Addr then stands for it.
	Way *choice.Way `json:"way,omitempty"`
}

// End returns the address as the chooser takes it.
func (a Address) End(verified bool) choice.End {
	return choice.End{Addr: a.Addr, Segment: a.Segment, Priority: int(a.Priority), Hops: a.Hops, Way: a.Way, Verified: verified}
}

func (a Address) fits() bool {
	if a.Way != nil {
		return a.Way.Valid() && a.Addr == a.Way.Address() && a.Prefix.Contains(a.Way.Far) && a.Path.Contains(a.Way.At)
	}
	return a.Prefix.Contains(a.Addr) && (addressing.Global().Contains(a.Addr) || a.Peering())
}

// withinLimit leaves out the proofs that would not fit.
func (s State) withinLimit() State {
	s.Addresses = slices.Clone(s.Addresses)
	for i, total := 0, 0; i < len(s.Addresses); i++ {
		if total += len(s.Addresses[i].Proof); total > maxProofs {
			s.Addresses[i].Proof = ""
		}
	}
	return s
}

// Channel is one that the sender has opened.
type Channel struct {
	Number Number      `json:"number"`
	Rule   choice.Rule `json:"rule,omitzero"`
	// Service is set for a channel to one of the receiver's.
	Service Socket `json:"service,omitzero"`
}

// Socket is a port of TCP or UDP.
type Socket struct {
	Protocol uint8  `json:"protocol"`
	Port     uint16 `json:"port"`
}

// Service is a port whose listener has a rule.
type Service struct {
	Socket
	Rule choice.Rule `json:"rule"`
}

// validate checks a state from the agent whose channels start at first.
func (s State) validate(first Number) error {
	if len(s.Addresses) > tipp.MaxHostChains || len(s.Channels) > MaxChannels || len(s.Services) > MaxServices || len(s.Down) > MaxDown || len(s.Terms) > 2 {
		return errors.New("a list is longer than its limit")
	}
	var err error
	for _, a := range s.Addresses {
		if !a.fits() || Number(plain).Locator(a.Addr) != a.Addr {
			return fmt.Errorf("%s is not a plain address of %s", a.Addr, a.Prefix)
		}
		err = errors.Join(err, a.Validate())
	}
	rules := slices.Clone(s.Terms)
	for i, c := range s.Channels {
		twice := slices.ContainsFunc(s.Channels[:i], func(other Channel) bool { return other.Number == c.Number })
		if twice || c.Number < first || c.Number >= first+2*MaxChannels || c.Number%2 != first%2 {
			return fmt.Errorf("the channel %d is not the sender's to open", c.Number)
		}
		rules = append(rules, c.Rule)
	}
	for _, service := range s.Services {
		rules = append(rules, service.Rule)
	}
	for _, rule := range rules {
		err = errors.Join(err, rule.Validate())
	}
	return err
}
