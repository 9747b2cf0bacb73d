package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/topology"
)

// This file is the nodes and the wires of a domain of several routers.

// domainOf returns a router's domain, and any other name as it is.
func domainOf(name addressing.Domain) addressing.Domain {
	domain, _ := topology.Node(name).Split()
	return domain
}

// within reports whether a node has a name, or is a router of the domain that has it.
func within(node, name addressing.Domain) bool { return node.Is(name) || domainOf(node).Is(name) }

func (n *node) router() bool { return domainOf(n.Name) != n.Name }

func (p *plan) addDomain(d topology.Domain) {
	names := addressing.Path{d.Name}
	if d.Routers != nil {
		names, p.routers[d.Name] = nil, d.Routers
		for _, router := range d.Routers.Names {
			names = append(names, topology.RouterNode(d.Name, router))
		}
	}
	for _, name := range names {
		p.Nodes = append(p.Nodes, &node{Name: name, Kind: api.KindDomain, Core: d.Core, zone: config.Name(p.Zone)})
	}
}

// facing returns the node at one end of a topology's link.
func (p *plan) facing(name, far addressing.Domain) addressing.Domain {
	if r := p.routers[name]; r != nil {
		return topology.RouterNode(name, r.Facing(far))
	}
	return name
}

// addInterior gives a shared LAN a switch, and each router a wire to that.
func (p *plan) addInterior(d topology.Domain) {
	switches := 0
	for _, spec := range d.Routers.Wires {
		var ends addressing.Path
		for _, router := range spec.Between {
			ends = append(ends, topology.RouterNode(d.Name, router))
		}
		if spec.Between = ends; len(ends) == 2 {
			p.addLink(spec)
			continue
		}
		switches++
		hub := topology.RouterNode(d.Name, addressing.Domain(fmt.Sprint("net", switches)))
		p.switches = append(p.switches, hub)
		for i, router := range ends {
			p.addLink(topology.Link{Kind: spec.Kind, Between: addressing.Path{router, hub}, MTU: spec.MTU, Delay: spec.Delay / 2, Loss: spec.Loss, Rate: spec.Rate})
			l := p.Links[len(p.Links)-1]
			l.spec, l.Ends[0].Address, l.Ends[1].Address = spec, linkLocal(1+i), netip.Addr{}
		}
	}
}

// configureSwitch runs inside it.
func (p *plan) configureSwitch(name addressing.Domain) error {
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: lanInterface, TxQLen: -1}, MulticastSnooping: new(false)}
	err := errors.Join(netlink.LinkAdd(bridge), bringUp(lanInterface))
	for l, i := range p.at(name) {
		port, missing := netlink.LinkByName(l.Ends[i].Interface)
		if err = errors.Join(err, missing); err == nil {
			err = errors.Join(netlink.LinkSetMaster(port, bridge), netlink.LinkSetUp(port))
		}
	}
	return err
}

// nodes returns the one that has a name, or all the routers of a domain.
func (p *plan) nodes(name addressing.Domain) ([]*node, error) {
	_, err := p.node(name)
	return slices.DeleteFunc(slices.Clone(p.Nodes), func(n *node) bool { return !within(n.Name, name) }), err
}
