//go:build linux

package backend

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/kernel/nft"
)

// This file translates one host's part of a filter into elements of sets.
//
// A search among ranges costs nearly as much as forwarding does. So the commonest service, one port for a few
// sources, is in hash tables: one says what length of prefix to try, and that length's has the prefix.

// The sets of fixed names. A service is a block, a protocol and a port.
const (
	currentSet  = "current"  // the filter's serial
	guardedSet  = "guarded"  // block
	openSet     = "open"     // ranges of services that anyone may reach
	limitedSet  = "limited"  // ranges of services, to the number of an admission that has no neighbours
	confinedSet = "confined" // the same, to the number of one that has
	sourceSet   = "admitted" // ranges of number and source
	regionSet   = "regions"  // number, domain's number
)

// class is the sources of one length, for one protocol. Its set has block, port and source. Leaving
// the protocol out of the keys lets most elements fit one line of the cache.
type class struct {
	protocol uint8
	bits     int
}

func (c class) String() string { return fmt.Sprintf("from_%d_%d", c.protocol, c.bits) }

func (c class) number() int { return int(c.protocol)<<8 | c.bits }

// rootSet names the map from block, port and a source's first rootBits to the class of the sources there.
func rootSet(protocol uint8) string { return fmt.Sprint("roots_", protocol) }

const (
	// rootBits is the usual length of a prefix in the Core, so a service's sources on different chains differ within it.
	rootBits = 32
	// mixedLengths stands for a length where the sources have several.
	mixedLengths = 0
	// ownHosts stands where a domain's number would.
	ownHosts = 0
)

type element struct{ set, key, value string }

// guardedHost is a host's elements, which it shares with no other.
type guardedHost struct {
	exposure.Host
	// numbered are those whose keys start with a number.
	elements, numbered []element
	domains            []addressing.Domain
}

func (h *guardedHost) put(set string, value []byte, key ...[]byte) {
	e := element{set, string(slices.Concat(key...)), string(value)}
	if set == sourceSet || set == regionSet {
		h.numbered = append(h.numbered, e)
	} else {
		h.elements = append(h.elements, e)
	}
}

// putRange takes both ends.
func (h *guardedHost) putRange(set string, value, first, last []byte) {
	for i := len(last) - 1; i >= 0; i-- {
		if last[i]++; last[i] != 0 {
			break
		}
	}
	h.put(set, value, first, last)
}

func (a *admissions) translate(host exposure.Host) *guardedHost {
	h, uses, numbers := &guardedHost{Host: host}, map[*exposure.Admission]int{}, map[*exposure.Admission][]byte{}
	h.put(guardedSet, nil, host.Block.Addr().AsSlice())
	for _, s := range host.Open {
		uses[s.Value]++
	}
	for _, s := range host.Open {
		first, last, set := serviceKey(host.Block, s.Protocol, s.First), serviceKey(host.Block, s.Protocol, s.Last), limitedSet
		switch {
		case s.Value.Neighbours != nil:
			set = confinedSet
		case s.Value.Sources.All():
			h.putRange(openSet, nil, first, last)
			continue
		case s.First == s.Last && hashable(s.Value.Sources, uses[s.Value]):
			h.hash(s.Protocol, s.First, s.Value.Sources)
			continue
		}
		if numbers[s.Value] == nil {
			numbers[s.Value] = a.number(h, s.Value)
		}
		h.putRange(set, numbers[s.Value], first, last)
	}
	return h
}

// hashable keeps the elements, of which each port needs some for each source, in proportion to what the quota counts.
func hashable(sources exposure.Sources, ports int) bool {
	const few = 4
	return min(len(sources), ports) <= few && !slices.ContainsFunc(sources, func(p netip.Prefix) bool { return p.Bits() < rootBits })
}

func (h *guardedHost) hash(protocol uint8, port uint16, sources exposure.Sources) {
	key, lengths := append(h.Block.Addr().AsSlice(), byte(port>>8), byte(port), 0, 0), map[netip.Prefix]int{}
	for _, p := range sources {
		root := netip.PrefixFrom(p.Addr(), rootBits).Masked()
		if other, seen := lengths[root]; seen && other != p.Bits() {
			lengths[root] = mixedLengths
		} else {
			lengths[root] = p.Bits()
		}
		if p != root {
			h.put(class{protocol, p.Bits()}.String(), nil, key, nft.WordsOf(p))
		}
	}
	for root, bits := range lengths {
		h.put(rootSet(protocol), nft.Choice(class{protocol, bits}.number()), key, nft.WordsOf(root))
	}
}

func (a *admissions) number(h *guardedHost, admission *exposure.Admission) []byte {
	number := ordered(a.fresh())
	for _, r := range admission.Sources.Ranges() {
		h.putRange(sourceSet, nil, slices.Concat(number, r.First.AsSlice()), slices.Concat(number, r.Last.AsSlice()))
	}
	if admission.Neighbours != nil {
		h.put(regionSet, nil, number, nft.Number(ownHosts))
	}
	for _, name := range admission.Neighbours {
		if name = name.Fold(); a.domains[name] == 0 {
			a.domains[name] = a.fresh()
		}
		h.put(regionSet, nil, number, nft.Number(int(a.domains[name])))
		h.domains = append(h.domains, name)
	}
	return number
}

// The sizes of a service's key, and of one without its protocol.
const serviceWords, portWords = 6, 5

func serviceKey(block netip.Prefix, protocol uint8, port uint16) []byte {
	address := block.Addr().As16()
	return append(address[:], protocol, 0, 0, 0, byte(port>>8), byte(port), 0, 0)
}
