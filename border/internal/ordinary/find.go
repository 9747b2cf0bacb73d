// Package ordinary is what a border can learn of a provider that does not speak TIPP: its
// prefixes and its router, from what the system's own clients leave in the kernel, and
// its health, from echoes.
package ordinary

import (
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
)

// maxDelegated bounds the prefixes that are taken from one uplink.
const maxDelegated = 4

// System is what other programs have put in the kernel's main table.
type System struct {
	// Unreachable has the prefixes that lead nowhere, as a DHCPv6 client leaves a delegated one.
	Unreachable []netip.Prefix
	// Defaults has the best first.
	Defaults []Default
}

// Default is a default route. On a point-to-point link it may have no Router.
type Default struct {
	Link   int
	Router netip.Addr
}

// Found is an uplink's part of the System, or of its configuration.
type Found struct {
	Prefixes []netip.Prefix
	Router   netip.Addr
	// Routed means that there is a way out, with or without a Router.
	Routed bool
}

// Find returns what one of some uplinks has, given its interface's index. Of several
// routers it keeps to the present one, so that traffic does not move without cause.
func (s System) Find(u config.BorderUplink, all []config.BorderUplink, link int, present netip.Addr) Found {
	f := Found{Router: u.Router, Routed: u.Router.IsValid()}
	for _, d := range s.Defaults {
		if d.Link == link && !u.Router.IsValid() && (!f.Routed || d.Router == present) {
			f.Router, f.Routed = d.Router, true
		}
	}
	if u.Prefix.IsValid() {
		f.Prefixes = []netip.Prefix{u.Prefix}
		return f
	}
	for _, p := range slices.SortedFunc(slices.Values(s.Unreachable), netip.Prefix.Compare) {
		if len(f.Prefixes) < maxDelegated && delegated(p, u, all) && !slices.ContainsFunc(f.Prefixes, p.Overlaps) {
			f.Prefixes = append(f.Prefixes, p)
		}
	}
	return f
}

// delegated gives a prefix to the uplink with the narrowest range that has it. Nobody is
// delegated more than a /40: such a route is a filter, as for 2001:db8::/32 or 2002::/16.
func delegated(p netip.Prefix, u config.BorderUplink, all []config.BorderUplink) bool {
	return p.Bits() >= 40 && p.Bits() <= 64 && addressing.Covers(u.DelegatedFrom, p) && !slices.ContainsFunc(all, func(other config.BorderUplink) bool {
		return other.Prefix.Overlaps(p) || other.DelegatedFrom.Bits() > u.DelegatedFrom.Bits() && addressing.Covers(other.DelegatedFrom, p)
	})
}
