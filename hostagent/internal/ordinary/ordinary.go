// Package ordinary makes segments of the prefixes that a machine has from providers
// that know nothing of nira, and finds the router of each.
package ordinary

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/keys"
)

const (
	// longest leaves room in a prefix for a block of locators that no other host has.
	longest = 96
	// maxUplinks are used: the first by name.
	maxUplinks = 16
)

// Uplink is a prefix, and the way out for its addresses.
type Uplink struct {
	Name      addressing.Domain
	Prefix    netip.Prefix
	Interface string
	Link, MTU int
	// Routed means that the link has a default route. Router is zero if that has no gateway.
	Routed              bool
	Router              netip.Addr
	Deprecated, Metered bool
	// Problem is set if it cannot be used.
	Problem string
}

// Address returns a host's plain address in a prefix. Its locators differ in the last byte.
func Address(prefix netip.Prefix, key keys.Public) netip.Addr {
	address, sum := prefix.Addr().As16(), sha256.Sum256(append(prefix.Addr().AsSlice(), key[:]...))
	from := (max(64, prefix.Bits()) + 7) / 8
	copy(address[from:], sum[:])
	address[15] = 1
	return netip.AddrFrom16(address)
}

// machine is what the kernel and the routers have said.
type machine struct {
	links     map[int]link
	addresses []address
	routes    []route // the best first
	// advertised has the routers that have advertised each prefix on a link.
	advertised map[onLink][]netip.Addr
}

type link struct {
	name string
	mtu  int
	up   bool
	// tunnel marks the kinds that VPNs use.
	tunnel bool
}

type onLink struct {
	link   int
	prefix netip.Prefix
}

// address has passed duplicate detection. Its prefix keeps the bits of the host.
type address struct {
	onLink
	deprecated bool
}

// route has no destination if it is a default route.
type route struct {
	to, from netip.Prefix
	link     int
	via      netip.Addr
	// elsewhere means outside the main table.
	ours, elsewhere bool
}

func (m machine) uplinks(settings []config.Uplink) (uplinks []Uplink) {
	for _, a := range m.addresses {
		prefix, l := m.prefixOf(a), m.links[a.link]
		setting := settingFor(settings, l.name, prefix)
		// Ours are deprecated, and stand alone.
		if addr := a.prefix.Addr(); !addressing.Global().Contains(addr) || identity.Space().Contains(addr) || a.deprecated && a.prefix.IsSingleIP() || setting.Ignore {
			continue
		} else if i := slices.IndexFunc(uplinks, func(u Uplink) bool { return u.Prefix == prefix && u.Link == a.link }); i >= 0 {
			uplinks[i].Deprecated = uplinks[i].Deprecated && a.deprecated
			continue
		}
		u := Uplink{Name: cmp.Or(setting.Label, nameOf(l.name)), Prefix: prefix, Interface: l.name, Link: a.link, MTU: min(l.mtu, 9000), Deprecated: a.deprecated, Metered: setting.Metered}
		if u.Router, u.Routed = m.routerOf(onLink{a.link, prefix}); setting.Router.IsValid() {
			u.Router, u.Routed = setting.Router, true
		}
		if vpn, ok := m.vpn(settings); ok && vpn != a.link {
			u.Problem = fmt.Sprintf("the VPN on %s has the default route; if that is an uplink like any other, give it a label", m.links[vpn].name)
		} else if !l.up {
			u.Problem = "the interface " + l.name + " has no carrier"
		} else if prefix.Bits() > longest {
			u.Problem = fmt.Sprintf("%s has no room for the agent's addresses; it needs a prefix of /%d or shorter", prefix, longest)
		}
		uplinks = append(uplinks, u)
	}
	return distinct(uplinks)
}

// vpn returns the link of one that holds all traffic by the best default route, which routes by source would defeat.
func (m machine) vpn(settings []config.Uplink) (int, bool) {
	i := slices.IndexFunc(m.routes, func(r route) bool { return !r.to.IsValid() && !r.from.IsValid() && !r.ours && !r.elsewhere })
	if i < 0 {
		return 0, false
	}
	l := m.links[m.routes[i].link]
	return m.routes[i].link, l.tunnel && settingFor(settings, l.name, netip.Prefix{}).Label == ""
}

// distinct numbers the names that recur, and leaves the plain one to the fittest.
func distinct(uplinks []Uplink) []Uplink {
	rank := func(u Uplink) string { return fmt.Sprint(u.Problem != "", u.Deprecated, !u.Routed) }
	slices.SortFunc(uplinks, func(a, b Uplink) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.Name, b.Name), a.Prefix.Compare(b.Prefix), a.Link-b.Link)
	})
	for i := range uplinks {
		u, earlier := &uplinks[i], uplinks[:i]
		for name, n := u.Name, 2; slices.ContainsFunc(earlier, func(other Uplink) bool { return other.Name.Is(u.Name) }); n++ {
			u.Name = addressing.Domain(fmt.Sprintf("%.59s-%d", name, n))
		}
		if at := slices.IndexFunc(earlier, func(other Uplink) bool { return other.Prefix.Overlaps(u.Prefix) }); at >= 0 {
			u.Problem = cmp.Or(u.Problem, fmt.Sprintf("it stands by for %s, which has the same prefix", earlier[at].Name))
		} else if i >= maxUplinks {
			u.Problem = cmp.Or(u.Problem, fmt.Sprintf("only %d uplinks are used; set ignore on others", maxUplinks))
		}
	}
	return uplinks
}

// prefixOf finds the link's prefix for a lone address, such as DHCPv6 gives.
func (m machine) prefixOf(a address) netip.Prefix {
	for _, r := range m.routes {
		if a.prefix.IsSingleIP() && r.link == a.link && !r.ours && !r.via.IsValid() && r.to.Contains(a.prefix.Addr()) && r.to.Bits() >= 64 && !r.to.IsSingleIP() {
			return r.to
		}
	}
	return a.prefix.Masked()
}

// routerOf picks among the default routes of a prefix's link.
func (m machine) routerOf(p onLink) (netip.Addr, bool) {
	defaults := slices.DeleteFunc(slices.Clone(m.routes), func(r route) bool { return r.link != p.link || r.to.IsValid() })
	for _, fits := range []func(route) bool{
		func(r route) bool { return r.from.Overlaps(p.prefix) },
		func(r route) bool { return slices.Contains(m.advertised[p], r.via) },
		func(r route) bool { return p.prefix.Contains(r.via) },
		// An earlier run has heard what we have yet to.
		func(r route) bool {
			return slices.Contains(defaults, route{from: p.prefix, link: p.link, via: r.via, ours: true})
		},
		func(r route) bool { return !r.from.IsValid() },
	} {
		if i := slices.IndexFunc(defaults, func(r route) bool { return !r.ours && fits(r) }); i >= 0 {
			return defaults[i].via, true
		}
	}
	return netip.Addr{}, false
}

// settingFor prefers one that names the prefix.
func settingFor(settings []config.Uplink, name string, prefix netip.Prefix) (found config.Uplink) {
	for _, s := range settings {
		if onIt := s.Interface == "" || string(s.Interface) == name; onIt && s.Prefix.IsValid() && addressing.Covers(s.Prefix, prefix) {
			return s
		} else if onIt && !s.Prefix.IsValid() {
			found = s
		}
	}
	return found
}

func nameOf(device string) addressing.Domain {
	return addressing.Domain(cmp.Or(strings.Trim(regexp.MustCompile(`[^A-Za-z0-9]+`).ReplaceAllString(device, "-"), "-"), "uplink"))
}
