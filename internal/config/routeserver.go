package config

import (
	"crypto/ed25519"
	"crypto/sha256"
	"net/netip"
	"strings"

	"github.com/miekg/dns"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/textfile"
)

// RouteServer configures a border that keeps TIPP from its hosts, and chooses for them.
type RouteServer struct {
	// Prefix is the hosts' only one.
	Prefix netip.Prefix `yaml:"prefix,omitempty"`
	// Prefer lists domains, best first. Chains through them come first.
	Prefer   []addressing.Domain `yaml:"prefer,omitempty"`
	NRLS     *SiteNRLS           `yaml:"nrls,omitempty"`
	Profiles SiteProfiles        `yaml:"profiles,omitempty"`
}

// SiteNRLS says where a route server looks names up.
type SiteNRLS struct {
	Zone    Name     `yaml:"zone"`
	Servers []Server `yaml:"servers"`
	// TrustAnchor is a file of DS or DNSKEY records.
	TrustAnchor string `yaml:"trust_anchor,omitempty"`

	Anchors []*dns.DS `yaml:"-"`
}

// SiteProfiles are a site's policy.
type SiteProfiles []Profile

// String is what a reload compares.
func (all SiteProfiles) String() string { return describeNamed(all) }

func (b *Border) checkRouteServer(doc *textfile.Document) {
	s := b.RouteServer
	if b.Core != nil {
		doc.Failf(&b.RouteServer, "a domain of the Core has one chain, and nothing to choose; remove core or route_server")
	} else if len(b.Resolver.External) > 0 {
		doc.Failf(&b.Resolver.External, "a route server must be its hosts' resolver; list these servers under upstream")
	}
	if p := s.Prefix; p.IsValid() && (p.Bits() != 64 || p != p.Masked() || !unicast6(p.Addr()) || p.Addr().IsLinkLocalUnicast()) {
		doc.Failf(&s.Prefix, "%s is not valid here; use a /64, such as fd12:3456:789a::/64, or leave the key out", p)
	}
	for _, u := range b.Uplinks {
		if u.Prefix.Overlaps(s.Prefix) {
			doc.Failf(&s.Prefix, "%s is part of the prefix of %s; use one that no provider gave you", s.Prefix, u.Name)
		}
	}
	atMost(doc, &s.Prefer, "preferred domains", maxPreferred)
	if s.NRLS != nil {
		checkServers(doc, &s.NRLS.Servers)
		s.NRLS.Anchors = loadAnchors(doc, &s.NRLS.TrustAnchor, s.NRLS.Zone, true)
	}
	atMost(doc, (*[]Profile)(&s.Profiles), "profiles", maxProfiles)
	for i := range s.Profiles {
		s.checkProfile(doc, &s.Profiles[i])
	}
}

func (s *RouteServer) checkProfile(doc *textfile.Document, p *Profile) {
	const maxPorts = 16
	atMost(doc, &p.Match.Names, "names", maxNames)
	atMost(doc, &p.Match.Ports, "ports", maxPorts)
	switch p.Source = "the profile " + string(p.Name); {
	case p.Validate() != nil:
		doc.Failf(p, "profile %s: %w", p.Name, p.Validate())
	case len(p.Match.Users)+len(p.Match.Cgroups) > 0 || p.Redundant || p.Sealed:
		doc.Failf(p, "profile %s: users, cgroups, redundant and sealed need an agent on the host; remove them", p.Name)
	case len(p.Match.Names)+len(p.Match.Ports) == 0:
		doc.Failf(p, `profile %s matches nothing; give it names or ports, or match all with {names: ["*"]}`, p.Name)
	}
	for i, pattern := range p.Match.Names {
		if pattern != "*" && (s.NRLS == nil || !Name(strings.TrimPrefix(string(pattern), "*.")).In(s.NRLS.Zone)) {
			doc.Failf(&p.Match.Names[i], "%s would match nothing; give a full name in the zone of route_server.nrls", pattern)
		}
	}
}

// defaultPrefix is a unique local one (RFC 4193) that lasts as long as the border's key.
func (s *RouteServer) defaultPrefix(key ed25519.PrivateKey) {
	if s != nil && !s.Prefix.IsValid() {
		sum := sha256.Sum256(key.Public().(ed25519.PublicKey))
		s.Prefix = netip.PrefixFrom(netip.AddrFrom16([16]byte{0xfd, sum[0], sum[1], sum[2], sum[3], sum[4]}), 64)
	}
}
