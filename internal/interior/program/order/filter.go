package order

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
)

// Filter selects packets by their IP header. A field that is not set matches any, and so does an empty list of filters.
type Filter struct {
	Source      netip.Prefix `yaml:"source,omitempty" json:"source,omitzero"`
	Destination netip.Prefix `yaml:"destination,omitempty" json:"destination,omitzero"`
	DSCP        *int         `yaml:"dscp,omitempty" json:"dscp,omitempty"`
	Protocol    *int         `yaml:"protocol,omitempty" json:"protocol,omitempty"`
}

func (f Filter) String() string {
	var parts []string
	if f.Source.IsValid() {
		parts = append(parts, fmt.Sprint("source ", f.Source))
	}
	if f.Destination.IsValid() {
		parts = append(parts, fmt.Sprint("destination ", f.Destination))
	}
	if f.DSCP != nil {
		parts = append(parts, fmt.Sprint("DSCP ", *f.DSCP))
	}
	if f.Protocol != nil {
		parts = append(parts, fmt.Sprint("protocol ", *f.Protocol))
	}
	return cmp.Or(strings.Join(parts, " and "), "any header")
}

func checkFilters(filters []Filter, fail failer) {
	for i := range filters {
		f := &filters[i]
		for _, p := range []*netip.Prefix{&f.Source, &f.Destination} {
			if p.IsValid() && (!p.Addr().Is6() || p.Addr().Is4In6() || *p != p.Masked()) {
				fail(p, "%s is not valid here; give an IPv6 prefix with no bits set past its length", *p)
			}
		}
		if f.DSCP != nil && (*f.DSCP < 0 || *f.DSCP > 63) {
			fail(&f.DSCP, "dscp is %d; use 0 to 63", *f.DSCP)
		}
		if f.Protocol != nil && (*f.Protocol < 1 || *f.Protocol > 255) {
			fail(&f.Protocol, "protocol is %d; use 1 to 255, such as 6 for TCP or 17 for UDP", *f.Protocol)
		}
	}
}

// common returns filters for the packets that both lists match. Here an empty result means none.
func common(as, bs []Filter) (both []Filter) {
	for _, a := range orAny(as) {
		for _, b := range orAny(bs) {
			if overlap(a.Source, b.Source) && overlap(a.Destination, b.Destination) && agree(a.DSCP, b.DSCP) && agree(a.Protocol, b.Protocol) {
				both = append(both, Filter{longer(a.Source, b.Source), longer(a.Destination, b.Destination), cmp.Or(a.DSCP, b.DSCP), cmp.Or(a.Protocol, b.Protocol)})
			}
		}
	}
	return both
}

func orAny(filters []Filter) []Filter {
	if len(filters) == 0 {
		return []Filter{{}}
	}
	return filters
}

func overlap(a, b netip.Prefix) bool { return !a.IsValid() || !b.IsValid() || a.Overlaps(b) }

func agree(a, b *int) bool { return a == nil || b == nil || *a == *b }

func longer(a, b netip.Prefix) netip.Prefix {
	if a.Bits() >= b.Bits() {
		return a
	}
	return b
}
