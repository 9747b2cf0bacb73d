package config

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/tipp"
)

const (
	maxUplinks   = 8
	maxChecks    = 4 // addresses beyond one uplink
	maxResolvers = 3 // that hosts are told of
)

// Edge is a border's keys for providers and hosts that know nothing of NIRA.
type Edge struct {
	Uplinks Uplinks `yaml:"uplinks,omitempty"`
	// Advertise sends router advertisements on the LAN.
	Advertise   bool         `yaml:"advertise,omitempty"`
	Resolver    LANResolver  `yaml:"resolver,omitempty"`
	RouteServer *RouteServer `yaml:"route_server,omitempty"`
}

// Advertises reports whether the LAN gets router advertisements.
func (e Edge) Advertises() bool { return e.Advertise || e.RouteServer != nil }

// LANResolver is where hosts with no agent look names up.
type LANResolver struct {
	// Upstream answers for the border. Without it, the servers in /etc/resolv.conf do.
	Upstream []Server `yaml:"upstream,omitempty"`
	// External servers are advertised in place of the border, which then serves no DNS.
	External []netip.Addr `yaml:"external,omitempty"`
}

// BorderUplink is a provider that does not speak TIPP.
type BorderUplink struct {
	Name      addressing.Domain `yaml:"name"`
	Interface Interface         `yaml:"interface"`
	// Without a Prefix, it has those within DelegatedFrom that the system has been delegated.
	Prefix        netip.Prefix `yaml:"prefix,omitempty"`
	DelegatedFrom netip.Prefix `yaml:"delegated_from,omitempty"`
	// Without a Router, it has that of the system's default route on the interface.
	Router netip.Addr `yaml:"router,omitempty"`
	// Check has addresses beyond the router, of which one must answer echoes.
	Check      []netip.Addr    `yaml:"check,omitempty"`
	CheckEvery time.Duration   `yaml:"check_every,omitempty" range:"20ms 1m"`
	Cost       *int            `yaml:"cost,omitempty" range:"0 1000000"`
	Tags       []Tag           `yaml:"tags,omitempty"`
	ExposeTo   addressing.Path `yaml:"expose_to,omitempty"`
	Sharing    `yaml:",inline"`
}

// Contract returns what TIPP needs to know of the uplink.
func (u BorderUplink) Contract(draining bool) speaker.Neighbour {
	n := speaker.Neighbour{Name: u.Name, Relationship: tipp.Provider, Ordinary: true, Cost: uint32(or(u.Cost, 1)), Tags: Strings(u.Tags)}
	if draining || len(u.ExposeTo) > 0 {
		n.Terms = &speaker.Terms{ExposeTo: u.ExposeTo, Draining: draining}
	}
	return n
}

// Uplinks is a border's.
type Uplinks []BorderUplink

// String is what a reload compares.
func (all Uplinks) String() string { return describeNamed(all) }

func (b *Border) checkEdge(used uses) {
	doc := used.doc
	atMost(doc, (*[]BorderUplink)(&b.Uplinks), "uplinks", maxUplinks)
	for i := range b.Uplinks {
		b.checkUplink(used, i)
	}
	atMost(doc, &b.Resolver.Upstream, "servers", maxServers)
	atMost(doc, &b.Resolver.External, "external resolvers", maxResolvers)
	for i, addr := range b.Resolver.External {
		if !unicast6(addr) {
			doc.Failf(&b.Resolver.External[i], "%s cannot be advertised; use an IPv6 address without a zone", addr)
		}
	}
	switch resolves := len(b.Resolver.Upstream)+len(b.Resolver.External) > 0; {
	case b.Advertises() && b.LAN == "":
		doc.Failf(&b.LAN, `there are no hosts to serve; name their interface with "lan"`)
	case resolves && !b.Advertises():
		doc.Failf(&b.Resolver, `no host would hear of the resolver; add "advertise: true"`)
	case len(b.Resolver.External) > 0 && len(b.Resolver.Upstream) > 0:
		doc.Failf(&b.Resolver, "with external resolvers the border serves no DNS, and needs no upstream; keep one of the two")
	case b.RouteServer != nil:
		b.checkRouteServer(doc)
	}
}

func (b *Border) checkUplink(used uses, i int) {
	doc, u := used.doc, &b.Uplinks[i]
	used.once(u.Name.Fold(), &u.Name, "the name")
	used.once(u.Interface, &u.Interface, "the interface")
	atMost(doc, &u.Tags, "tags", maxTags)
	atMost(doc, &u.Check, "addresses to check", maxChecks)
	u.CheckEvery = cmp.Or(u.CheckEvery, 500*time.Millisecond)
	switch {
	case u.Prefix.IsValid() && u.DelegatedFrom.IsValid():
		doc.Failf(u, "the uplink %s has both prefix and delegated_from; keep one", u.Name)
	case u.Prefix.IsValid():
		if checkGlobal(doc, &u.Prefix); u.Prefix.Bits() > 64 {
			doc.Failf(&u.Prefix, "%s is too long; an uplink needs a /64 or more", u.Prefix)
		}
	default:
		u.DelegatedFrom = cmp.Or(u.DelegatedFrom, addressing.Global())
		checkGlobal(doc, &u.DelegatedFrom)
	}
	for _, other := range b.Uplinks[:i] {
		if u.Prefix.Overlaps(other.Prefix) {
			doc.Failf(&u.Prefix, "%s overlaps the prefix of %s; each uplink must have its own", u.Prefix, other.Name)
		} else if u.DelegatedFrom.IsValid() && u.DelegatedFrom == other.DelegatedFrom {
			doc.Failf(u, "a delegated prefix could be that of %s or of %s; give one of them its provider's range, as delegated_from", other.Name, u.Name)
		}
	}
	checkRouter(doc, &u.Router)
	for j, addr := range u.Check {
		if !addressing.Global().Contains(addr) {
			doc.Failf(&u.Check[j], "%s is not a global IPv6 address; use one beyond the provider's router", addr)
		}
	}
}

// checkRouter takes that of an uplink, which may be left out.
func checkRouter(doc *textfile.Document, router *netip.Addr) {
	if router.IsValid() && !unicast6(*router) {
		doc.Failf(router, "%s is not valid here; use the router's IPv6 address without a zone, such as fe80::1", *router)
	}
}

func unicast6(addr netip.Addr) bool {
	return addr.Is6() && !addr.Is4In6() && addr.Zone() == "" && (addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast())
}
