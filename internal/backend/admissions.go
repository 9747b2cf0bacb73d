//go:build linux

package backend

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"

	"github.com/google/nftables"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/kernel/nft"
)

// This file takes the sets of one filter to those of the next. They say nothing of links, so no failure touches them.

// admissions is a filter's sets. Once next has returned it, it is never modified.
type admissions struct {
	filter *exposure.Filter
	hosts  map[netip.Prefix]*guardedHost
	// gone are the hosts that this filter has changed or lost. A packet may find a number just
	// before a change and look it up just after, so their numbered elements stay until the next.
	gone []*guardedHost
	// domains numbers those of regions, by folded name.
	domains map[addressing.Domain]uint32
	last    uint32 // of the numbers that have been given
	serial  uint32 // is one of those, and no other filter's

	sets    map[string]nft.Set // by the names that elements have
	classes []class            // those that have sets
}

func (a *admissions) fresh() uint32 {
	a.last++
	return a.last
}

// next translates only the hosts that have changed.
func (a admissions) next(f *exposure.Filter) admissions {
	switch {
	case f == a.filter:
		return a
	case f == nil:
		return admissions{sets: map[string]nft.Set{currentSet: current()}, last: a.last}
	case a.last > math.MaxInt32: // numbers must not wrap round
		a = admissions{}
	}
	next := admissions{filter: f, hosts: make(map[netip.Prefix]*guardedHost, len(f.Hosts)), domains: map[addressing.Domain]uint32{}, last: a.last}
	maps.Copy(next.domains, a.domains)
	var removed, added []element
	for _, host := range f.Hosts {
		h := a.hosts[host.Block]
		if h == nil || !slices.EqualFunc(h.Open, host.Open, sameStretch) {
			h = next.translate(host)
			added = append(append(added, h.elements...), h.numbered...)
		}
		next.hosts[host.Block] = h
	}
	for block, h := range a.hosts {
		if next.hosts[block] != h {
			next.gone, removed = append(next.gone, h), append(removed, h.elements...)
		}
	}
	for _, h := range a.gone {
		removed = append(removed, h.numbered...)
	}
	next.forgetDomains()
	next.fill(a.sets, edited(a.sets, removed, added))
	return next
}

func sameStretch(a, b exposure.Stretch[*exposure.Admission]) bool {
	x, y := a.Value, b.Value
	return a.Ports == b.Ports && (x == y || slices.Equal(x.Sources, y.Sources) && slices.Equal(x.Neighbours, y.Neighbours) && (x.Neighbours == nil) == (y.Neighbours == nil))
}

func (a *admissions) forgetDomains() {
	named := map[addressing.Domain]uint32{}
	for _, h := range slices.AppendSeq(slices.Clone(a.gone), maps.Values(a.hosts)) {
		for _, name := range h.domains {
			named[name] = a.domains[name]
		}
	}
	a.domains = named
}

// edited returns each set's elements. It copies only those that it changes.
func edited(sets map[string]nft.Set, removed, added []element) map[string]map[string]string {
	contents := map[string]map[string]string{}
	of := func(name string) map[string]string {
		if contents[name] == nil {
			contents[name] = maps.Clone(sets[name].Elements)
		}
		if contents[name] == nil {
			contents[name] = map[string]string{}
		}
		return contents[name]
	}
	for _, e := range removed {
		delete(of(e.set), e.key)
	}
	for _, e := range added {
		of(e.set)[e.key] = e.value
	}
	for name, set := range sets {
		if contents[name] == nil {
			contents[name] = set.Elements
		}
	}
	return contents
}

func (a *admissions) fill(old map[string]nft.Set, contents map[string]map[string]string) {
	a.serial = a.fresh()
	serial := current()
	serial.PutRange(nil, ordered(a.serial), ordered(a.serial+1))
	a.sets = map[string]nft.Set{currentSet: serial}
	for _, set := range []nft.Set{
		{Name: guardedSet, Type: nftables.TypeIP6Addr},
		{Name: openSet, Type: nft.Opaque(serviceWords), Ranged: true},
		{Name: limitedSet, Type: nft.Opaque(serviceWords), Value: nftables.TypeMark, Ranged: true},
		{Name: confinedSet, Type: nft.Opaque(serviceWords), Value: nftables.TypeMark, Ranged: true},
		{Name: sourceSet, Type: nft.Opaque(1 + 4), Ranged: true},
		{Name: regionSet, Type: nft.Opaque(2)},
	} {
		set.Elements = contents[set.Name]
		a.sets[set.Name] = set
	}
	// A hash table of fixed size is the quickest. To grow, it is replaced by one of another name.
	fixed := func(name string, bits int, value nftables.SetDatatype) {
		const least = 1024
		size := max(old[name].Size, least)
		if count := uint32(len(contents[name])); count > size {
			size = 2 * count
		}
		a.sets[name] = nft.Set{Name: fmt.Sprint(name, "_", size), Type: nft.Opaque(portWords + (bits+31)/32), Value: value, Size: size, Elements: contents[name]}
	}
	for _, protocol := range judged() {
		fixed(rootSet(protocol), rootBits, nft.ChoiceType())
		for c := (class{protocol, rootBits + 1}); c.bits <= 128; c.bits++ {
			if len(contents[c.String()]) > 0 {
				a.classes = append(a.classes, c)
				fixed(c.String(), c.bits, nftables.SetDatatype{})
			}
		}
	}
}

// current is the set of the serial. Sets of ranges change a moment after the rules and the other sets, one by one
// in the order of the transaction. So this is one of them, and goes last.
func current() nft.Set { return nft.Set{Name: currentSet, Type: nft.Opaque(1), Ranged: true} }

// ordered encodes a number for a range.
func ordered(n uint32) []byte { return binary.BigEndian.AppendUint32(nil, n) }

// inOrder returns the sets as a transaction must have them.
func (a admissions) inOrder() (sets []nft.Set) {
	for name, set := range a.sets {
		if name == currentSet {
			sets = append(sets, set)
		} else {
			sets = slices.Insert(sets, 0, set)
		}
	}
	return sets
}

func judged() []uint8 { return []uint8{exposure.TCP, exposure.UDP} }
