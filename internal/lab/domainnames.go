package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/topology"
)

// This file is the names under which the lab's domains publish their prefixes.

// tooFar is the delay, one way, past which a lab does not wait for an update: the
// NRLS client gives a round trip 3 s.
const tooFar = time.Second

// domainName is just below the top zone. If that is a zone's name too, the records are at its apex.
func (f *files) domainName(node addressing.Domain) *config.BorderNRLS {
	name := config.Name(domainOf(node).Fold()) + "." + f.topology.Zone
	zone := f.topology.ZoneOf(name)
	tsig, err := keys.CreateTSIG(f.Path(node, tsigFile), string(name))
	f.err, f.tsig[zone] = errors.Join(f.err, err), f.tsig[zone]+tsig
	return &config.BorderNRLS{Name: name, Zone: zone, Servers: f.servers(zone), KeyFile: tsigFile}
}

// publisher returns the node that publishes a domain's name. Every router has the border's addresses, so an answer
// stays at the first that it meets: this is the one that has the name servers, in the Core, or else the first way up.
func (p *plan) publisher(d topology.Domain) addressing.Domain {
	if !d.Core {
		return p.facing(d.Name, d.Providers[0])
	}
	best := p.facing(d.Name, "")
	for _, server := range slices.Backward(p.ofKind(api.KindNRLS)[:topology.RootServers]) {
		home := domainOf(p.linksOf(server)[0].Ends[0].Node)
		if home == d.Name {
			return p.facing(d.Name, server.Name)
		}
		best = p.facing(d.Name, home)
	}
	return best
}

// published waits for each server that a domain's publisher can reach.
func (r readiness) published(ctx context.Context, domain addressing.Domain) error {
	status, err := r.Client(domain).Status(ctx)
	if err != nil {
		return err
	}
	for _, server := range status.Servers {
		reaches := func(from api.Address) bool { return r.reaches(domain, from.Segment, server.Address.Addr()) }
		if !server.Published && slices.ContainsFunc(status.Addresses, reaches) {
			return fmt.Errorf("%s has not published its name at %s: %s", domain, server.Address, server.Reason)
		}
	}
	return nil
}

func (r readiness) reaches(node addressing.Domain, from addressing.Segment, server netip.Addr) bool {
	for _, n := range r.ofKind(api.KindNRLS) {
		for _, to := range n.record.Segments {
			if to.Prefix.Addr() == server && !from.Peering() {
				route, ok := addressing.Route(from, to.Segment)
				return ok && r.facing(route[0], slices.Concat(route, addressing.Path{n.Name})[1]) == node && r.passable(route)
			}
		}
	}
	return false
}

func (r readiness) passable(route addressing.Path) bool {
	arrives, delay := 1.0, time.Duration(0)
	for i, d := range route[1:] {
		wires, err := r.wires(route[i], d)
		if err != nil {
			return false
		}
		arrives, delay = arrives*(1-wires[0].Wire.Loss), delay+wires[0].Wire.Delay
	}
	return 1-arrives < hopeless && delay <= tooFar
}
