// Package forwarder forwards by source and destination. Tables.Lookup is the
// paper's Pseudocode 2, and the reference that the border's kernel and XDP
// back ends are tested against.
package forwarder

import (
	"iter"
	"net/netip"

	"github.com/gaissmai/bart"

	"github.com/nira/nira/addressing"
)

// Action is what an entry does with a packet.
type Action uint8

// The actions. Bridge and Routing are only in the uphill table, where they
// turn the packet; Lookup never returns them.
const (
	NoMatch   Action = iota // the pair is no route
	Forward                 // to a neighbour
	Self                    // to the domain's own LAN
	Blackhole               // ours, but allocated to nobody
	Bridge
	Routing
)

// NextHop is an entry's value, and the result of a lookup.
type NextHop struct {
	Action    Action
	Neighbour addressing.Domain
	// Down means that the link to Neighbour has failed. The entry stays, so
	// that the sender can be told which link it is.
	Down bool
}

// String returns the next hop as the paper's figures write it.
func (n NextHop) String() string {
	return [...]string{"none", string(n.Neighbour), "self", "blackhole", "bridge", "routing"}[n.Action]
}

// Table maps prefixes to next hops. The zero value is empty.
type Table struct{ prefixes bart.Table[NextHop] }

// Set adds or replaces an entry.
func (t *Table) Set(prefix netip.Prefix, next NextHop) { t.prefixes.Insert(prefix, next) }

// All returns the entries in order.
func (t *Table) All() iter.Seq2[netip.Prefix, NextHop] { return t.prefixes.AllSorted() }

// Within returns the entries that a prefix covers, in order.
func (t *Table) Within(prefix netip.Prefix) iter.Seq2[netip.Prefix, NextHop] {
	return t.prefixes.Subnets(prefix)
}

// Covering returns the longest entry that covers a prefix, or zeros.
func (t *Table) Covering(prefix netip.Prefix) (netip.Prefix, NextHop) {
	match, next, _ := t.prefixes.LookupPrefixLPM(prefix)
	return match, next
}

func (t *Table) match(addr netip.Addr) NextHop {
	next, _ := t.prefixes.Lookup(addr)
	return next
}

// Tables is a domain's forwarding state: the three tables that TIPP fills,
// and in the Core the one that BGP fills.
type Tables struct{ Downhill, Uphill, Bridge, Routing Table }

// Lookup returns a packet's next hop. It does not allocate.
func (t *Tables) Lookup(src, dst netip.Addr) NextHop {
	if next := t.Downhill.match(dst); next.Action != NoMatch {
		return next
	}
	switch next := t.Uphill.match(src); next.Action {
	case Routing:
		return t.Routing.match(dst)
	case Bridge:
		// The paper would let one peering's source cross another peering,
		// from where no reply could return.
		if !netip.PrefixFrom(src, addressing.PeeringBits).Contains(dst) {
			return NextHop{}
		}
		return t.Bridge.match(dst)
	default:
		return next
	}
}

// Accepts is the ingress check: a packet may come only from where its reversed
// pair would go. An empty from is the LAN. BGP is not symmetric, so packets
// from the Core are checked against their neighbour's filter instead.
func (t *Tables) Accepts(from addressing.Domain, src, dst netip.Addr) bool {
	back := t.Lookup(dst, src)
	if from == "" {
		return back.Action == Self
	}
	return back.Action == Forward && !back.Down && back.Neighbour.Is(from)
}

// Held returns the domain's own prefixes. Each has a blackhole entry, unless
// it is so long that the LAN takes all of it.
func (t *Tables) Held() []netip.Prefix {
	var held []netip.Prefix
	for prefix := range t.Downhill.All() {
		if len(held) == 0 || !addressing.Covers(held[len(held)-1], prefix) {
			held = append(held, prefix)
		}
	}
	return held
}

// ErrorSource returns the border's address on a packet's own chain. An error
// sent from it retraces the packet's steps, so it avoids the link that failed.
func (t *Tables) ErrorSource(src, dst netip.Addr) (netip.Addr, bool) {
	for _, addr := range []netip.Addr{src, dst} {
		var top netip.Prefix
		for prefix := range t.Downhill.prefixes.Supernets(netip.PrefixFrom(addr, 128)) {
			top = prefix
		}
		if top.IsValid() {
			return addressing.BorderAddress(top), true
		}
	}
	for prefix := range t.Downhill.All() { // in transit across the Core
		return addressing.BorderAddress(prefix), true
	}
	return netip.Addr{}, false
}
