package lab

import (
	"fmt"
	"iter"
	"net"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/lab/liar"
	"github.com/nira/nira/internal/lab/limits"
	"github.com/nira/nira/internal/lab/wire"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/internal/topology"
	"github.com/nira/nira/nrls"
)

// lanInterface is the bridge in each domain that has machines.
const lanInterface = "lan"

func lanMAC() net.HardwareAddr { return net.HardwareAddr{2, 0, 0, 0, 0, 1} }

// plan is what a running lab knows of itself. It does not need the topology
// file again.
type plan struct {
	Version int `json:"version"`

	Zone  string  `json:"zone"`
	Nodes []*node `json:"nodes"`
	Links []*link `json:"links"`
	// Program started the lab. A test or the bench, which calls this package later, is another.
	Program string `json:"program"`

	// These are only while the lab starts.
	xdp     bool
	routers map[addressing.Domain]*topology.Routers
	// switches are the namespaces of the LANs that routers share.
	switches addressing.Path
}

type node struct {
	Name     addressing.Domain `json:"name"`
	Kind     string            `json:"kind"`
	Core     bool              `json:"core,omitempty"`
	FullName string            `json:"full_name,omitempty"` // of a host
	// Addresses are a name server's, which has no agent to get any.
	Addresses []netip.Addr `json:"addresses,omitempty"`
	PID       int          `json:"pid,omitempty"`
	Blackhole *blackhole   `json:"blackhole,omitempty"`
	Lie       *liar.Lie    `json:"lie,omitempty"`

	// These are only while the lab starts.
	zone   config.Name // that it is in
	record nrls.Host   // of a name server
}

type link struct {
	Ends  [2]end        `json:"ends"`
	Kind  topology.Kind `json:"kind"` // which also orders the ends
	Wire  wire.Wire     `json:"wire"`
	Fault string        `json:"fault,omitempty"`

	spec topology.Link // only while the lab starts
}

func (l *link) lan() bool { return l.Kind == topology.LAN }

func (l *link) interior() bool { return l.Kind == topology.Interior }

type end struct {
	Node      addressing.Domain `json:"node"`
	Interface string            `json:"interface"`
	Address   netip.Addr        `json:"address"` // link-local
}

func linkLocal(n int) netip.Addr {
	return netip.AddrFrom16([16]byte{0: 0xfe, 1: 0x80, 14: byte(n >> 8), 15: byte(n)})
}

func newPlan(t *topology.Topology) (*plan, error) {
	if err := limits.Fits(t); err != nil {
		return nil, err
	}
	p := &plan{Zone: string(t.Zone), xdp: t.Forwarding == config.XDP, routers: map[addressing.Domain]*topology.Routers{}}
	var core addressing.Path
	for _, d := range t.Domains {
		if p.addDomain(d); d.Core {
			core = append(core, d.Name)
		}
	}
	for _, h := range t.Hosts {
		p.Nodes = append(p.Nodes, &node{Name: h.Name, Kind: api.KindHost, FullName: string(h.FullName()), zone: h.Zone})
	}
	for _, spec := range t.Links {
		for parallel := range max(1, spec.Count) {
			p.addWire(spec, parallel)
		}
	}
	for _, d := range t.Domains {
		if d.Routers != nil {
			p.addInterior(d)
		}
	}
	return p, p.addNameServers(t, core)
}

func (p *plan) addLink(spec topology.Link) { p.addWire(spec, 0) }

// addWire adds one of a link's, counting from 0.
func (p *plan) addWire(spec topology.Link, parallel int) {
	number, a, b := len(p.Links), spec.Between[0], spec.Between[1]
	l := &link{
		Ends: [2]end{{p.facing(a, b), interfaceName(b, number), linkLocal(1)}, {p.facing(b, a), interfaceName(a, number), linkLocal(2)}},
		Wire: wire.Wire{Number: number, MTU: spec.MTU, Delay: spec.Delay, Loss: float64(spec.Loss), Rate: uint64(spec.Rate), OneWay: spec.OneWay},
		Kind: spec.Kind, spec: spec,
	}
	for i := 0; parallel > 0 && i < len(l.Ends); i++ {
		l.Ends[i].Interface = fmt.Sprint("link_", number)
	}
	if l.lan() {
		l.Ends[1].Interface, l.Ends[1].Address = "eth0", linkLocal(2+number)
	}
	p.Links = append(p.Links, l)
}

// interfaceName is the neighbour's name, where Linux and the border allow that.
func interfaceName(neighbour addressing.Domain, number int) string {
	reserved := addressing.Path{"lo", "all", "default", lanInterface, "nira-border"}
	if len(neighbour) > 15 || reserved.Contains(neighbour) || neighbour[0] <= '9' {
		return fmt.Sprint("link_", number) // a number would pass for an index in an address's zone
	}
	return string(neighbour)
}

// at returns the links of a node, each with the index of its end. Those of a domain are the ones that leave it.
func (p *plan) at(name addressing.Domain) iter.Seq2[*link, int] {
	return func(yield func(*link, int) bool) {
		for _, l := range p.Links {
			for i, e := range l.Ends {
				if (e.Node.Is(name) || !l.interior() && within(e.Node, name)) && !yield(l, i) {
					return
				}
			}
		}
	}
}

func (p *plan) linksOf(n *node) (links []*link) {
	for l := range p.at(n.Name) {
		links = append(links, l)
	}
	return links
}

// wired is true of a switch too, which is no node.
func (p *plan) wired(name addressing.Domain) bool {
	return slices.ContainsFunc(p.Links, func(l *link) bool { return l.Ends[1].Node.Is(name) })
}

func (p *plan) hasLAN(domain addressing.Domain) bool {
	return slices.ContainsFunc(p.Links, func(l *link) bool { return l.lan() && l.Ends[0].Node == domain })
}

func (p *plan) ofKind(kind string) []*node {
	return slices.DeleteFunc(slices.Clone(p.Nodes), func(n *node) bool { return n.Kind != kind })
}

// node takes a domain of several routers for its first.
func (p *plan) node(name addressing.Domain) (*node, error) {
	var names addressing.Path
	for _, n := range p.Nodes {
		if names = append(names, n.Name); within(n.Name, name) {
			return n, nil
		}
	}
	return nil, fmt.Errorf("the lab has no node %.70q; %s", name, textfile.Suggest(name, names, `see "nira lab status"`))
}

// wires returns those between two nodes.
func (p *plan) wires(a, b addressing.Domain) (wires []*link, err error) {
	for _, name := range []addressing.Domain{a, b} {
		if _, err := p.node(name); err != nil && !p.wired(name) {
			return nil, err
		}
	}
	var neighbours addressing.Path
	for l, i := range p.at(a) {
		if neighbours = append(neighbours, l.Ends[1-i].Node); within(l.Ends[1-i].Node, b) {
			wires = append(wires, l)
		}
	}
	if len(wires) == 0 {
		return nil, fmt.Errorf("there is no link between %s and %s; those of %s go to %s", a, b, a, slices.Compact(neighbours).Join(", "))
	}
	return wires, nil
}
