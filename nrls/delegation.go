package nrls

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/nrls/internal/zone"
)

// maxServers of a zone are used.
const maxServers = 13

// Hints are the servers of the zone at the top of a hierarchy.
type Hints struct {
	Zone    string
	Servers []Host
}

// ReadHints reads a master file that has a zone's NS records, and each server's
// addresses and segments. The DNS's named.root is one.
func ReadHints(path string) (Hints, error) {
	all, err := zone.ReadRecords(path)
	if err != nil {
		return Hints{}, err
	}
	var h Hints
	if i := slices.IndexFunc(all, func(rr dns.RR) bool { return rr.Header().Rrtype == dns.TypeNS }); i >= 0 {
		h.Zone = all[i].Header().Name
		h.Servers = serversOf(owned(all, h.Zone, dns.TypeNS), all)
	}
	if len(h.Servers) == 0 {
		return h, &textfile.Error{File: path, Line: 1, Err: errors.New("there is no server; give an NS record, and an AAAA record for its name")}
	}
	return h, nil
}

// serversOf returns those servers of some NS records that have an address.
func serversOf(names, glue []dns.RR) (hosts []Host) {
	for _, rr := range names[:min(len(names), maxServers)] {
		name := rr.(*dns.NS).Ns
		h := parseHost(name, slices.Concat(owned(glue, name, dns.TypeAAAA), owned(glue, label+name, dns.TypeSVCB)))
		for _, rr := range owned(glue, name, dns.TypeA) {
			if addr, ok := netip.AddrFromSlice(rr.(*dns.A).A); ok {
				h.Addresses = append(h.Addresses, addr.Unmap())
			}
		}
		if len(h.Addresses) > 0 {
			hosts = append(hosts, h)
		}
	}
	return hosts
}

// delegation is a zone's servers. It is never modified.
type delegation struct {
	zone       string
	servers    []nameServer
	configured bool      // so they are trusted to recurse
	expiry     time.Time // of one that a referral gave
}

type nameServer struct {
	Host
	port uint16
}

func (s nameServer) String() string {
	return cmp.Or(s.Name, netip.AddrPortFrom(s.Addresses[0], s.port).String())
}

func (d *delegation) local() bool {
	return slices.ContainsFunc(d.servers, func(s nameServer) bool { return s.Addresses[0].IsLoopback() })
}

func (d *delegation) without(server string) *delegation {
	rest := *d
	rest.servers = slices.DeleteFunc(slices.Clone(d.servers), func(s nameServer) bool { return s.String() == server })
	return &rest
}

func configured(zone string, addresses ...netip.AddrPort) *delegation {
	d := &delegation{zone: zone, configured: true}
	for _, a := range addresses {
		d.servers = append(d.servers, nameServer{Host{Addresses: []netip.Addr{a.Addr()}}, a.Port()})
	}
	return d
}

func (c *Client) delegatedPort() uint16 { return cmp.Or(c.port, 53) }

// closest returns where to start the lookup of a name, or nil.
func (c *Client) closest(name string) (best *delegation) {
	if len(c.Resolvers) > 0 {
		return configured(".", c.Resolvers...)
	}
	hinted := &delegation{zone: dns.CanonicalName(c.Hints.Zone)}
	for _, h := range c.Hints.Servers {
		if len(h.Addresses) > 0 {
			hinted.servers = append(hinted.servers, nameServer{h, c.delegatedPort()})
		}
	}
	for _, d := range []*delegation{configured(dns.CanonicalName(c.Zone), c.Servers...), hinted, c.delegated(name, 0)} {
		if d != nil && len(d.servers) > 0 && dns.IsSubDomain(d.zone, name) && (best == nil || len(d.zone) > len(best.zone)) {
			best = d
		}
	}
	return best
}

// delegated returns the closest delegation in the cache that expired no more than a time ago, or nil.
func (c *Client) delegated(name string, stale time.Duration) *delegation {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, start := range dns.Split(name) {
		if d := c.delegations[name[start:]]; d != nil && time.Since(d.expiry) < stale {
			return d
		}
	}
	return nil
}
