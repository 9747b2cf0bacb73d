package xdp

import (
	"cmp"
	"net/netip"
	"slices"
)

// This file divides places between the trie, the hash table and the array.

// layout is what the three are to hold.
type layout struct {
	branches map[prefix]place
	leaves   map[[16]byte]place
	slots    map[uint32]slot

	// taken has the spans that are in use, or were until now.
	taken    []span
	capacity uint32
}

// lay takes places in order, of which the first is ::/0. A branch keeps the span that it
// had, where that still serves, and never gets one that another is only now leaving.
func lay(places []Place, meters map[netip.Prefix]uint32, old map[prefix]place, capacity uint32) layout {
	l := layout{branches: map[prefix]place{}, leaves: map[[16]byte]place{}, slots: map[uint32]slot{}, capacity: capacity}
	for _, branch := range old {
		if branch.Slots.Count > 0 {
			l.taken = append(l.taken, branch.Slots)
		}
	}
	valueOf := func(p Place) place {
		return place{Meter: meters[p.Meter], Downhill: p.Downhill, Uphill: p.Uphill, Bridge: p.Bridge, Routing: p.Routing, Bits: uint8(p.Prefix.Bits())}
	}
	leaves, isLeaf := leavesOf(places), make([]bool, len(places))
	for i, p := range places {
		if isLeaf[i] {
			continue
		}
		key, branch := prefix{uint32(p.Prefix.Bits()), p.Prefix.Addr().As16()}, valueOf(p)
		if children := leaves[i]; len(children) > 0 {
			if branch.LeafBits = uint8(places[children[0]].Prefix.Bits()); old[key].LeafBits == branch.LeafBits {
				branch.Slots = old[key].Slots
			}
			branch.Slots = l.reserve(branch.Slots, slotsNeeded(p, places, children))
		}
		for _, child := range leaves[i] {
			if isLeaf[child] = true; branch.Slots.Count > 0 {
				l.slots[branch.Slots.First+number(p.Prefix, places[child].Prefix)] = slot{Meter: meters[places[child].Meter], Downhill: places[child].Downhill}
			} else {
				l.leaves[places[child].Prefix.Addr().As16()] = valueOf(places[child])
			}
		}
		l.branches[key] = branch
	}
	return l
}

// leavesOf returns, of each place's children that have none, those of the commonest length.
func leavesOf(places []Place) map[int][]int {
	byLength, leaves, stack := map[[2]int][]int{}, map[int][]int{}, []int{0}
	for i := 1; i < len(places); i++ {
		for !places[stack[len(stack)-1]].Prefix.Contains(places[i].Prefix.Addr()) {
			stack = stack[:len(stack)-1]
		}
		parent := stack[len(stack)-1]
		if stack = append(stack, i); i+1 == len(places) || !places[i].Prefix.Contains(places[i+1].Prefix.Addr()) {
			key := [2]int{parent, places[i].Prefix.Bits()}
			if byLength[key] = append(byLength[key], i); len(byLength[key]) > len(leaves[parent]) {
				leaves[parent] = byLength[key]
			}
		}
	}
	return leaves
}

// number returns the bits that a child adds to its parent.
func number(parent, child netip.Prefix) (n uint32) {
	address := child.Addr().As16()
	for bit := parent.Bits(); bit < child.Bits(); bit++ {
		n = n<<1 | uint32(address[bit/8]>>(7-bit%8)&1)
	}
	return n
}

// slotsNeeded is 0 unless the children are close together, and differ from their parent only in the downhill table.
func slotsNeeded(parent Place, places []Place, children []int) uint32 {
	const widest, spare, sparsest = 24, 256, 8
	last := places[children[len(children)-1]].Prefix
	if last.Bits()-parent.Prefix.Bits() > widest || last.Bits() == 128 || slices.ContainsFunc(children, func(i int) bool {
		return places[i].Downhill == NoMatch || places[i].Uphill != parent.Uphill || places[i].Bridge != parent.Bridge || places[i].Routing != parent.Routing
	}) || int(number(parent.Prefix, last)) > spare+sparsest*len(children) {
		return 0
	}
	return number(parent.Prefix, last) + 1
}

// reserve returns the span that a branch has if that is enough, or else the first that is free, with room to grow; or none.
func (l *layout) reserve(has span, needed uint32) span {
	if needed == 0 {
		return span{}
	} else if needed <= has.Count {
		return has
	}
	found := span{Count: needed + needed/4}
	slices.SortFunc(l.taken, func(a, b span) int { return cmp.Compare(a.First, b.First) })
	for _, other := range l.taken {
		if found.First+found.Count > other.First {
			found.First = other.First + other.Count
		}
	}
	if found.First+found.Count > l.capacity {
		return span{}
	}
	l.taken = append(l.taken, found)
	return found
}
