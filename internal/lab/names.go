package lab

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/sim"
	"github.com/nira/nira/internal/sim/census"
	"github.com/nira/nira/internal/sim/graph"
	"github.com/nira/nira/internal/topology"
	"github.com/nira/nira/nrls"
	"github.com/nira/nira/tipp"
)

// This file is the lab's name servers and their zones.

// addNameServers puts the top zone's in the Core, where a server has one segment,
// which is the least likely to change.
func (p *plan) addNameServers(t *topology.Topology, core addressing.Path) error {
	g, err := graph.FromTopology("the topology", t).Graph(0, nil)
	if err != nil {
		return err
	}
	neighbours := map[addressing.Domain]uint16{} // servers so far, in each domain
	for i, name := range t.NameServers() {
		zone := topology.Zone{Name: t.Zone, Domain: core[i%len(core)]}
		if i >= topology.RootServers {
			zone = t.Zones[i-topology.RootServers]
		}
		chains, err := foresee(g, zone.Domain)
		if err != nil {
			return fmt.Errorf("the zone %s: %w", zone.Name, err)
		}
		n := &node{Name: name, Kind: api.KindNRLS, zone: zone.Name, record: nrls.Host{Name: string(name) + "." + string(zone.Name)}}
		for _, c := range chains[:min(len(chains), tipp.MaxHostChains)] {
			addr, segment := addressing.Address(c.Prefix, 0, 0x53+neighbours[zone.Domain]), nrls.Segment{Segment: c.Segment, Priority: 10}
			if segment.Prefix = netip.PrefixFrom(addr, 128); !c.Peering() {
				segment.Priority, n.record.Addresses = 20, append(n.record.Addresses, addr)
			}
			n.Addresses, n.record.Segments = append(n.Addresses, addr), append(n.record.Segments, segment)
		}
		p.Nodes = append(p.Nodes, n)
		neighbours[zone.Domain]++
		p.addLink(topology.Link{Kind: topology.LAN, Between: []addressing.Domain{zone.Domain, name}, MTU: 1500})
	}
	return nil
}

// foresee returns the chains that a domain will hold, since a delegation must be
// written before its server starts.
func foresee(whole *graph.Graph, name addressing.Domain) ([]tipp.Chain, error) {
	i, _ := whole.Find(name)
	g := whole.Above(i)
	n := sim.New(g, func(*sim.Link) time.Duration { return time.Millisecond })
	if err := n.Grow(context.Background(), func(int) {}); err != nil {
		return nil, err
	}
	// Which chains a budget keeps depends on the order in which offers come.
	if i, _ = g.Find(name); census.Of(n.Speaker(i)).Global != census.Take(g)[i].Global {
		return nil, fmt.Errorf("%s has more global chains than its budget; raise that, or put the server nearer the Core", name)
	}
	return n.Speaker(i).Chains(), nil
}

// servers returns two addresses at which a zone takes updates.
func (p *plan) servers(zone config.Name) (servers []config.Server) {
	for _, n := range p.ofKind(api.KindNRLS) {
		for _, addr := range n.record.Addresses {
			if n.zone == zone && len(servers) < topology.RootServers {
				servers = append(servers, config.Server{AddrPort: netip.AddrPortFrom(addr, 53)})
			}
		}
	}
	return servers
}

// delegation returns a zone's NS records, with the addresses and segments of each.
func (p *plan) delegation(zone config.Name) string {
	var text strings.Builder
	for _, n := range p.ofKind(api.KindNRLS) {
		if n.zone != zone {
			continue
		}
		fmt.Fprintf(&text, "%s.\t300\tIN\tNS\t%s.\n", zone, n.record.Name)
		for _, record := range n.record.Records(5 * time.Minute) {
			fmt.Fprintln(&text, record)
		}
	}
	return text.String()
}

func (f *files) writeNameServer(n *node) {
	text := fmt.Sprintf("$ORIGIN %s.\n$TTL 300\n@ SOA %s hostmaster 1 3600 600 86400 1\n", n.zone, n.Name) + f.delegation(n.zone)
	for _, child := range f.topology.Zones {
		if f.topology.ZoneOf(child.Name.Parent()) == n.zone {
			text += f.delegation(child.Name) + f.zoneKeys[child.Name].ds
		}
	}
	f.write(n.Name, zoneFile, text, 0o644)
	f.write(n.Name, tsigFile, f.tsig[n.zone], 0o600)
	listen := []config.Server{{AddrPort: netip.AddrPortFrom(netip.IPv6Unspecified(), 53)}}
	f.writeConfig(n.Name, config.NRLS{Listen: listen, Daemon: ownFolder(), Zones: []config.Zone{{Name: n.zone, File: zoneFile, Sign: true}}, KeyFile: tsigFile})
}
