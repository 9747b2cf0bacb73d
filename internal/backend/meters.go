//go:build linux

package backend

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/google/nftables"

	"github.com/nira/nira/internal/kernel/nft"
)

// This file is what the back ends count. The counts are in the kernel, and go on
// while no daemon runs.

// Meter counts the packets of a customer's prefix that one back end has forwarded.
// It starts from zero when the prefix enters the tables.
type Meter struct {
	Prefix netip.Prefix
	XDP    bool
}

// Count has the bytes of whole IPv6 packets.
type Count struct{ Packets, Bytes uint64 }

// Traffic is from a customer, and to it.
type Traffic struct{ Sent, Received Count }

// meterSet names the set of one direction's prefixes of one length.
const meterSet = "%s_%d"

func directions() []string { return []string{"sent", "received"} }

// meters has a hash table for each length, and there are no more of those than held prefixes.
func (p plan) meters() (sets []nft.Set, rules []nft.Rule) {
	byLength, groups := map[int]*nft.Set{}, p.newGroups()
	for prefix, next := range p.Downhill.All() {
		if !p.ports.metered(next) {
			continue
		} else if byLength[prefix.Bits()] == nil {
			byLength[prefix.Bits()] = &nft.Set{Type: keyType(prefix.Bits()), Counted: true}
		}
		byLength[prefix.Bits()].Put(nil, nft.WordsOf(prefix))
		groups.add(prefix)
	}
	for i, address := range []nft.Field{nft.Source(), nft.Destination()} {
		for _, bits := range slices.Sorted(maps.Keys(byLength)) {
			set := *byLength[bits]
			set.Name = fmt.Sprintf(meterSet, directions()[i], bits)
			sets = append(sets, set)
		}
		for _, g := range groups.found {
			rules = append(rules, nft.When(address.QuicklyIn(g.within), address.Words(0, g.bits), lookUp(fmt.Sprintf(meterSet, directions()[i], g.bits))))
		}
	}
	return sets, rules
}

// Meters returns the counts for some prefixes. A meter that does not exist is left out.
// It and Totals may be called from any goroutine.
func (k *Kernel) Meters(prefixes []netip.Prefix) (map[Meter]Traffic, error) {
	meters, lengths := map[Meter]Traffic{}, map[int]bool{}
	for _, p := range prefixes {
		lengths[p.Bits()] = true
	}
	for bits := range lengths {
		for i, direction := range directions() {
			if err := k.keeper.Counts(fmt.Sprintf(meterSet, direction, bits), func(key []byte, packets, bytes uint64) {
				meter := Meter{Prefix: netip.PrefixFrom(netip.AddrFrom16([16]byte(slices.Concat(key, make([]byte, 16)))), bits)}
				traffic := meters[meter]
				*[]*Count{&traffic.Sent, &traffic.Received}[i] = Count{packets, bytes}
				meters[meter] = traffic
			}); err != nil {
				return nil, err
			}
		}
	}
	fast, err := k.xdp.Read(prefixes)
	for prefix, traffic := range fast {
		meters[Meter{prefix, true}] = Traffic{traffic[0], traffic[1]}
	}
	return meters, err
}

// reason is why the filter drops a packet.
type reason int

const (
	spoofed reason = iota
	headerTooLong
	headerLoops
	notOffered
	refused
	headerVersion
)

const droppedSet = "dropped"

func reasons() []string {
	return []string{"spoofed", "header_too_long", "header_loops", "transit_not_offered", "refused", "header_version"}
}

func dropped() nft.Set {
	set := nft.Set{Name: droppedSet, Type: nftables.TypeMark, Counted: true}
	for r := range reasons() {
		set.Put(nil, nft.Number(r))
	}
	return set
}

func (r reason) count() nft.Rule { return nft.When(nft.Value(nft.Number(int(r))), lookUp(droppedSet)) }

func (r reason) drop() nft.Rule { return nft.When(r.count(), nft.Drop()) }

// Totals returns the packets that were dropped, by reason, and those that XDP has forwarded.
func (k *Kernel) Totals() (dropped map[string]uint64, byXDP uint64, err error) {
	byXDP, early, err := k.xdp.Totals()
	if dropped = map[string]uint64{reasons()[refused]: early}; err == nil {
		err = k.keeper.Counts(droppedSet, func(key []byte, packets, _ uint64) {
			if r := int(binary.NativeEndian.Uint32(key)); r < len(reasons()) {
				dropped[reasons()[r]] += packets
			}
		})
	}
	return dropped, byXDP, err
}
