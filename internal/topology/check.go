package topology

import (
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/textfile"
)

// pair is a link's ends, folded and sorted.
type pair [2]addressing.Domain

func pairOf(a, b addressing.Domain) pair {
	return pair{min(a.Fold(), b.Fold()), max(a.Fold(), b.Fold())}
}

// checker finds what is wrong with a topology, and lists its links.
type checker struct {
	*Topology
	doc     *textfile.Document
	domains map[addressing.Domain]*Domain // by folded name
	links   []Link
	joined  map[pair]int // index in links
}

func (c *checker) names() {
	var core addressing.Path
	for i := range c.Domains {
		d := &c.Domains[i]
		c.checkFree(&d.Name)
		c.domains[d.Name.Fold()] = d
		if d.Core {
			core = append(core, d.Name)
		}
	}
	if len(core) == 0 || len(core) > maxCore {
		c.doc.Failf(&c.Domains, `the Core has %d domains; give 1 to %d of them "core: true"`, len(core), maxCore)
		return
	}
	for i, a := range core {
		for _, b := range core[i+1:] {
			c.join(Core, a, b)
		}
	}
	for i := range c.Hosts {
		h := &c.Hosts[i]
		c.checkFree(&h.Name)
		c.resolve("host", h.Name, "domain", &h.Domain)
		for j := range h.Prefer {
			c.resolve("host", h.Name, "domain", &h.Prefer[j])
		}
		c.join(LAN, h.Domain, h.Name)
	}
}

func (c *checker) checkFree(name *addressing.Domain) {
	if c.NameServers().Contains(*name) {
		c.doc.Failf(name, "%s is the name of one of the lab's name servers; choose another", *name)
	} else if d := c.domains[name.Fold()]; d != nil {
		c.doc.Failf(name, "%s is also the domain on line %d; rename one", *name, c.doc.Line(d))
	}
}

// resolve finds the domain that a name refers to, and corrects its letter case.
func (c *checker) resolve(kind string, owner addressing.Domain, role string, name *addressing.Domain) *Domain {
	return c.resolveAt(name, kind, owner, role, name)
}

func (c *checker) resolveAt(at any, kind string, owner addressing.Domain, role string, name *addressing.Domain) *Domain {
	d := c.domains[name.Fold()]
	if d != nil {
		*name = d.Name
	} else if c.doc.Err() == nil {
		var known addressing.Path
		for _, d := range c.Domains {
			if !d.Name.Is(owner) {
				known = append(known, d.Name)
			}
		}
		c.doc.Failf(at, "%s %s: %s %q is not defined; %s", kind, owner, role, *name, textfile.Suggest(*name, known, "add it under domains"))
	}
	return d
}

func (c *checker) join(kind Kind, a, b addressing.Domain) {
	c.joined[pairOf(a, b)] = len(c.links)
	c.links = append(c.links, Link{Kind: kind, Between: []addressing.Domain{a, b}, MTU: 1500, Cost: new(1)})
}

func (c *checker) contracts() {
	peerings := map[netip.Prefix]pair{}
	for i := range c.Domains {
		d := &c.Domains[i]
		if d.Core == (len(d.Providers) > 0) {
			c.doc.Failf(d, `domain %s must have either "core: true" or providers; give it one of the two`, d.Name)
		}
		for j := range d.Providers {
			c.contract(d, Transit, "provider", &d.Providers[j])
		}
		for j := range d.Peers {
			c.contract(d, Peering, "peer", &d.Peers[j])
			prefix, ends := addressing.PeeringPrefix(d.Name, d.Peers[j]), pairOf(d.Name, d.Peers[j])
			if other, used := peerings[prefix]; used && other != ends {
				c.doc.Failf(&d.Peers[j], "this peering and that of %s with %s would both have %s; rename one of the domains", other[0], other[1], prefix)
			}
			peerings[prefix] = ends
		}
	}
}

func (c *checker) contract(d *Domain, kind Kind, role string, name *addressing.Domain) {
	other := c.resolve("domain", d.Name, role, name)
	if other == nil {
		return
	}
	at, joined := c.joined[pairOf(d.Name, other.Name)]
	switch {
	case other == d:
		c.doc.Failf(name, "domain %s is its own %s, which is a cycle; remove it from the list", d.Name, role)
	case kind == Peering && (d.Core || other.Core):
		c.doc.Failf(name, "domain %s peers with %s, but a peering joins two domains outside the Core; remove it, or make one the other's provider", d.Name, other.Name)
	case !joined:
		c.join(kind, other.Name, d.Name)
	case c.links[at].Kind != kind:
		c.doc.Failf(name, "%s and %s are both peers, and provider and customer; keep one contract", d.Name, other.Name)
	case c.links[at].Between[0] == other.Name:
		c.doc.Failf(name, "domain %s lists the %s %s twice; remove one", d.Name, role, other.Name)
	}
}

// hierarchy follows providers depth first. It checks that they form no cycle,
// and that each domain has some chain that fits in /96.
func (c *checker) hierarchy() {
	var trail addressing.Path
	customers := c.Customers()
	shortest := map[*Domain]int{} // prefix length; 0 while on the trail
	var climb func(d *Domain)
	climb = func(d *Domain) {
		shortest[d], trail = 0, append(trail, d.Name)
		bits := coreBits
		for i, name := range d.Providers {
			provider := c.domains[name.Fold()]
			if above, seen := shortest[provider]; !seen {
				climb(provider)
			} else if above == 0 && c.doc.Err() == nil {
				cycle := append(slices.Clone(trail[trail.Index(name):]), name)
				c.doc.Failf(&d.Providers[i], "a provider cycle: %.400s; remove one of these providers", cycle.Join(" buys from "))
			}
			if n := shortest[provider] + addressing.SlotBits(len(customers[name])); i == 0 || n < bits {
				bits = n
			}
		}
		if bits > addressing.MaxPrefixBits {
			c.doc.Failf(d, "domain %s would get a /%d, past the limit of /%d; give it a provider nearer the Core", d.Name, bits, addressing.MaxPrefixBits)
		}
		shortest[d], trail = bits, trail[:len(trail)-1]
	}
	for i := range c.Domains {
		if d := &c.Domains[i]; shortest[d] == 0 {
			climb(d)
		}
	}
}

// wires lays what the file says of links over the defaults.
func (c *checker) wires() {
	described := map[*Link]*Link{}
	for i := range c.Links {
		l := &c.Links[i]
		for _, end := range l.Ends {
			l.Between = append(l.Between, addressing.Domain(end))
		}
		if slices.ContainsFunc(l.Ends, func(end Node) bool { _, router := end.Split(); return router != "" }) {
			c.interiorWire(l, described)
			continue
		} else if l.OneWay || l.Properties != nil {
			c.doc.Failf(l, "only a link between routers has one_way or properties; remove them")
		}
		if len(l.Between) != 2 {
			c.doc.Failf(&l.Ends, "between has %d names; give the two ends of a link", len(l.Between))
			return
		}
		at, ok := c.joined[pairOf(l.Between[0], l.Between[1])]
		if !ok {
			for j, end := range l.Between {
				if !slices.ContainsFunc(c.Hosts, func(h Host) bool { return h.Name.Is(end) }) {
					c.resolveAt(&l.Ends[j], "the link to", l.Between[1-j], "domain", &l.Between[j])
				}
			}
			c.doc.Failf(&l.Ends, "%s and %s have no link; first make one the other's provider or peer", l.Between[0], l.Between[1])
			return
		}
		link := &c.links[at]
		if first := described[link]; first != nil {
			c.doc.Failf(l, "the link between %s and %s is also described on line %d; merge the two", l.Between[0], l.Between[1], c.doc.Line(first))
		}
		described[link] = l
		link.Delay, link.Loss, link.Rate, link.Tags = l.Delay, l.Loss, l.Rate, l.Tags
		if link.Queue = l.Queue; l.Queue != "" && l.Rate == 0 {
			c.doc.Failf(&l.Queue, "a link with no rate has no queue; give it a rate, or remove queue")
		}
		if link.Count, link.Upstreams = l.Count, l.Upstreams; l.Count > 1 && link.Kind == LAN {
			c.doc.Failf(&l.Count, "a host has one link; remove count")
		} else if l.Upstreams != nil && (link.Kind != Transit || len(l.Upstreams) == 0) {
			c.doc.Failf(&l.Upstreams, "upstreams is for a link to a customer, and names at least one of the provider's own providers and peers")
		}
		c.upstreams(link.Between[0], l.Upstreams)
		if l.MTU != 0 {
			link.MTU = l.MTU
		}
		if l.Cost != nil {
			link.Cost = l.Cost
		}
	}
}

// upstreams checks that some names are those of a domain's providers and peers.
func (c *checker) upstreams(domain addressing.Domain, names addressing.Path) {
	for i := range names {
		other := c.resolve("domain", domain, "neighbour", &names[i])
		at, joined := c.joined[pairOf(domain, names[i])]
		if other != nil && (!joined || c.links[at].Kind != Peering && (c.links[at].Kind != Transit || c.links[at].Between[1] != domain)) {
			c.doc.Failf(&names[i], "%s is not a provider or a peer of %s; correct the name", other.Name, domain)
		}
	}
}

func (c *checker) offers() {
	for i := range c.Domains {
		d := &c.Domains[i]
		config.CheckTransit(c.doc, &d.Transit)
		for _, pair := range d.Transit {
			c.upstreams(d.Name, pair)
		}
	}
}
