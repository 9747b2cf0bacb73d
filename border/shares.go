package border

import (
	"cmp"
	"maps"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/border/internal/share"
	"github.com/nira/nira/internal/backend"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/tipp"
)

// This file says which links are shared, and who feeds them.

type shareSide struct {
	*share.Sharer
	terms map[addressing.Domain]config.Sharing // by folded name
}

// markQueued keeps XDP from sending past the queues.
func (r *router) markQueued(ports *backend.Ports) {
	for name, terms := range r.shares.terms {
		if port, ok := ports.Neighbours[name]; ok && terms.Rate != 0 {
			port.Queued = true
			ports.Neighbours[name] = port
		}
	}
}

// shareLinks follows a change to the neighbours or the hosts.
func (r *router) shareLinks() {
	if len(r.shares.terms) == 0 && r.config.LANRate == 0 {
		r.shares.Set(share.Plan{})
		return
	}
	plan := share.Plan{Domain: r.domain, Share: cmp.Or(r.config.OwnShare, 1), LAN: string(r.config.LAN), Hosts: r.sharingHosts()}
	link := func(device config.Interface, to addressing.Domain, rate config.Rate, downhill bool) {
		if rate != 0 {
			plan.Links = append(plan.Links, share.Link{Interface: string(device), To: to, Rate: uint64(rate), Downhill: downhill})
		}
	}
	transit := map[addressing.Domain]bool{}
	for _, name := range slices.Concat(r.config.Transit...) {
		transit[name.Fold()] = true
	}
	for _, n := range r.coreNeighbours() {
		transit[n.Name.Fold()] = transit[n.Name.Fold()] || r.config.Core.Transit
	}
	neighbours := map[addressing.Domain]share.Neighbour{}
	add := func(name addressing.Domain, links []config.Link) {
		terms, contract := r.shares.terms[name.Fold()], r.neighbours[name.Fold()]
		customer := contract != nil && contract.customer
		n := share.Neighbour{Name: name, Share: terms.Weight(), Anywhere: customer || transit[name.Fold()]}
		for _, v := range r.edge.ports.Valleys {
			if v.From.Is(name) {
				n.Valleys = append(n.Valleys, v.In)
			}
		}
		for _, l := range links {
			n.Interfaces = append(n.Interfaces, string(l.Interface))
			link(l.Interface, name, terms.Rate, customer)
		}
		neighbours[name.Fold()] = n
	}
	for _, a := range r.adjacent {
		add(a.name, a.links)
	}
	for _, u := range r.edge.uplinks {
		add(u.Name, []config.Link{{Interface: u.Interface}})
	}
	for _, name := range slices.Sorted(maps.Keys(neighbours)) {
		plan.Neighbours = append(plan.Neighbours, neighbours[name])
	}
	for _, a := range r.tunnels.agreed {
		if a.Relationship == tipp.Host {
			link(a.Interface, a.Name, r.shares.terms[a.Name.Fold()].Rate, true)
		}
	}
	link(r.config.LAN, "", r.config.LANRate, true)
	slices.SortFunc(plan.Links, func(a, b share.Link) int { return cmp.Compare(a.Interface, b.Interface) })
	r.shares.Set(plan)
}

// sharingHosts has every block that is bound, since a host sends while it has no session too.
func (r *router) sharingHosts() []share.Host {
	hosts := make([]share.Host, r.blocks.Bound())
	for _, h := range r.hosts {
		if hosts[h.block-1].Name = h.name; h.conn.Remote.Addr().Zone() == r.lan {
			hosts[h.block-1].Address = h.conn.Remote.Addr().WithZone("")
		}
	}
	for _, a := range r.tunnels.agreed {
		// A block may have been bound since they were counted.
		if block, bound := r.blocks.Of(a.Key); bound && a.Relationship == tipp.Host && int(block) <= len(hosts) {
			hosts[block-1].Name, hosts[block-1].Interface = a.Name, string(a.Interface)
		}
	}
	return hosts
}
