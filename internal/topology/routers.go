package topology

import (
	"regexp"
	"slices"
	"strings"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/textfile"
)

// This file is the inside of a domain of several routers.

const (
	maxRouters, maxInteriorLinks = 100, 1000
	// maxNode keeps the path of a router's socket as short as a domain's.
	maxNode = 63
)

// Routers is a domain's interior. A router is defined by being on a link.
type Routers struct {
	// Links join two routers, or more on a shared LAN.
	Links   []addressing.Path `yaml:"links"`
	Borders []Border          `yaml:"borders,omitempty"`
	// LAN has the hosts and the name servers. It is always set once the file is checked.
	LAN addressing.Domain `yaml:"lan,omitempty"`

	// Names is in order of first mention, and Wires has one for each of Links.
	Names addressing.Path `yaml:"-"`
	Wires []Link          `yaml:"-"`
}

// Border is the router that has a neighbour, or a host.
type Border struct {
	Neighbour addressing.Domain `yaml:",key"`
	Router    addressing.Domain
}

// UnmarshalText reads the router.
func (b *Border) UnmarshalText(text []byte) error { return b.Router.UnmarshalText(text) }

// Facing returns the router that has a neighbour. Any other name is a machine on the LAN.
func (r *Routers) Facing(neighbour addressing.Domain) addressing.Domain {
	if at := slices.IndexFunc(r.Borders, func(b Border) bool { return b.Neighbour.Is(neighbour) }); at >= 0 {
		return r.Borders[at].Router
	}
	return r.LAN
}

// Node is the name of a domain or a host, or of a router, as in R2.a.
type Node addressing.Domain

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Node) UnmarshalText(text []byte) error {
	for _, part := range strings.SplitN(string(text), ".", 2) {
		if _, err := addressing.ParseDomain(part); err != nil {
			return err
		}
	}
	*n = Node(text)
	return nil
}

// Split returns no router for a domain or a host.
func (n Node) Split() (domain, router addressing.Domain) {
	d, r, _ := strings.Cut(string(n), ".")
	return addressing.Domain(d), addressing.Domain(r)
}

func (c *checker) interiors() {
	for i := range c.Domains {
		d := &c.Domains[i]
		if d.Routers == nil {
			continue
		} else if len(d.Transit) > 0 {
			c.doc.Failf(&d.Transit, "domain %s has routers, and only a domain of one router can offer transit; remove one of the two", d.Name)
		}
		if c.cable(d); c.doc.Err() == nil {
			c.borders(d)
		}
	}
}

func (c *checker) cable(d *Domain) {
	r, switches := d.Routers, regexp.MustCompile(`^net\d+$`)
	if len(r.Links) == 0 || len(r.Links) > maxInteriorLinks {
		c.doc.Failf(&r.Links, "domain %s has %d links between its routers; give it 1 to %d, as in [[a, b]], or remove routers", d.Name, len(r.Links), maxInteriorLinks)
		return
	}
	for i, ends := range r.Links {
		for j, name := range ends {
			switch {
			case ends[:j].Contains(name):
				c.doc.Failf(&ends[j], "domain %s: the router %s is on this link twice; remove one", d.Name, name)
			case switches.MatchString(string(name.Fold())):
				c.doc.Failf(&ends[j], "domain %s: names like %s are kept for shared LANs; rename the router", d.Name, name)
			case len(d.Name+"."+name) > maxNode:
				c.doc.Failf(&ends[j], "the name %s.%s has over %d characters; shorten it", d.Name, name, maxNode)
			case !r.Names.Contains(name):
				r.Names = append(r.Names, name)
			}
			if len(r.Names) > maxRouters {
				c.doc.Failf(&ends[j], "domain %s has over %d routers; use fewer", d.Name, maxRouters)
			}
			if c.doc.Err() != nil {
				return
			}
			ends[j] = r.Names[r.Names.Index(name)]
		}
		if len(ends) < 2 {
			c.doc.Failf(&r.Links[i], "domain %s: this link has %d routers; give it two, or more for a shared LAN", d.Name, len(ends))
		} else if first := r.wire(ends); first >= 0 {
			c.doc.Failf(&r.Links[i], "domain %s: the link between %s is also on line %d; remove one", d.Name, ends.Join(" and "), c.doc.Line(&r.Links[first]))
		}
		r.Wires = append(r.Wires, Link{Kind: Interior, Between: ends, MTU: 1500})
	}
}

// wire returns the place of the one that joins just these routers, or -1.
func (r *Routers) wire(ends addressing.Path) int {
	return slices.IndexFunc(r.Wires, func(l Link) bool {
		return len(l.Between) == len(ends) && !slices.ContainsFunc(l.Between, func(name addressing.Domain) bool { return !ends.Contains(name) })
	})
}

// router corrects a name's letter case.
func (c *checker) router(d *Domain, name *addressing.Domain, at any) {
	if i := d.Routers.Names.Index(*name); i >= 0 {
		*name = d.Routers.Names[i]
	} else {
		c.doc.Failf(at, "domain %s has no router %q; use one of %.400s, or put it on a link", d.Name, *name, d.Routers.Names.Join(", "))
	}
}

func (c *checker) borders(d *Domain) {
	r := d.Routers
	var neighbours, hosts addressing.Path
	for _, l := range c.links {
		if at := addressing.Path(l.Between).Index(d.Name); at >= 0 && l.Kind == LAN {
			hosts = append(hosts, l.Between[1])
		} else if at >= 0 {
			neighbours = append(neighbours, l.Between[1-at])
		}
	}
	if r.LAN != "" {
		c.router(d, &r.LAN, &r.LAN)
	}
	for i := range r.Borders {
		b := &r.Borders[i]
		switch c.router(d, &b.Router, b); {
		case neighbours.Contains(b.Neighbour):
		case !hosts.Contains(b.Neighbour):
			c.doc.Failf(b, "%s is not a neighbour or a host of %s; %s", b.Neighbour, d.Name, textfile.Suggest(b.Neighbour, slices.Concat(neighbours, hosts), "remove it from borders"))
		case r.LAN != "" && r.LAN != b.Router:
			c.doc.Failf(b, "domain %s has its LAN on %s, so %s cannot be on %s; put all its hosts on one router", d.Name, r.LAN, b.Neighbour, b.Router)
		default:
			r.LAN = b.Router
		}
	}
	for _, name := range neighbours {
		if !slices.ContainsFunc(r.Borders, func(b Border) bool { return b.Neighbour.Is(name) }) {
			c.doc.Failf(&r.Borders, `domain %s has no router for its neighbour %s; add one to borders, as in "%[2]s: %s"`, d.Name, name, r.Names[0])
		}
	}
	if r.LAN == "" {
		r.LAN = r.Names[0]
	}
}

// interiorWire lays what the file says of a link between routers over the defaults.
func (c *checker) interiorWire(l *Link, described map[*Link]*Link) {
	var d *Domain
	var ends addressing.Path
	for i, end := range l.Ends {
		name, router := end.Split()
		owner := c.resolveAt(&l.Ends[i], "the link to", addressing.Domain(end), "domain", &name)
		switch {
		case owner == nil:
		case router == "" || d != nil && owner != d:
			c.doc.Failf(&l.Ends, "a link joins either routers of one domain, or two domains; name the domains alone, and their borders choose the routers")
		case owner.Routers == nil:
			c.doc.Failf(&l.Ends[i], "domain %s has no routers; add them, or name it alone", name)
		default:
			c.router(owner, &router, &l.Ends[i])
		}
		if d, ends = owner, append(ends, router); c.doc.Err() != nil {
			return
		}
	}
	at := d.Routers.wire(ends)
	if at < 0 {
		c.doc.Failf(&l.Ends, "domain %s has no link between just %.400s; first add it under routers", d.Name, ends.Join(" and "))
		return
	}
	wire := &d.Routers.Wires[at]
	switch {
	case described[wire] != nil:
		c.doc.Failf(l, "this link is also described on line %d; merge the two", c.doc.Line(described[wire]))
	case l.Queue != "" || l.Tags != nil || l.Count != 0 || l.Upstreams != nil:
		c.doc.Failf(l, "a link between routers has no queue, tags, count or upstreams; remove them")
	case l.OneWay && len(ends) > 2:
		c.doc.Failf(&l.OneWay, "only a link between two routers can be one way; remove one_way")
	}
	l.Properties.Check(c.doc)
	described[wire], *wire = l, *l
	if wire.Kind, wire.Between = Interior, ends; l.MTU == 0 {
		wire.MTU = 1500
	}
}

// connected checks that each domain's routers can all reach each other.
func (c *checker) connected() {
	for _, d := range c.Domains {
		if d.Routers == nil {
			continue
		}
		reached := addressing.Path{d.Routers.Names[0]}
		for i := 0; i < len(reached); i++ {
			for _, l := range d.Routers.Wires {
				if !l.OneWay && slices.Contains(l.Between, reached[i]) {
					reached = append(reached, slices.DeleteFunc(slices.Clone(l.Between), reached.Contains)...)
				}
			}
		}
		if apart := slices.DeleteFunc(slices.Clone(d.Routers.Names), reached.Contains); len(apart) > 0 {
			c.doc.Failf(&d.Routers.Links, "domain %s: %s cannot reach %s; add a link that works both ways", d.Name, reached[0], apart[0])
		}
	}
}

// RouterNode returns the name of a domain's router in a lab.
func RouterNode(domain, router addressing.Domain) addressing.Domain {
	return domain + "." + router
}
