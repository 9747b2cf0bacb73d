package border

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/gaissmai/bart"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/border/internal/ledger"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/backend"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/fib"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/valley"
)

// This file is what the forwarder is given, and whose packets it counts.

// saveEvery bounds the counts that a reboot can lose.
const saveEvery = 30 * time.Second

func (r *router) forward(now time.Time) {
	r.stale, r.tables = false, fib.Build(r.speaker)
	r.fillRouting(&r.tables.Routing)
	r.fillExternal(&r.tables.Routing)
	r.fillEdge(r.tables)
	r.reviewAnnouncements(now)
	if owners := r.accounts(); r.owners == nil || !maps.Equal(owners, r.owners) {
		r.owners = owners
		r.noteCounting(r.ledger.Assign(owners, now))
	}
	r.shareHierarchy()
	ports := r.ports()
	r.edge.ports = ports
	r.failures.SetTables(r.tables, ports.Valleys)
	err := r.kernel.Apply(r.tables, ports)
	if r.note("kernel", "the kernel refused part of the tables; trying again", err); err == nil && r.interior.program != nil {
		r.interior.program.Installed()
	}
	r.shareLinks()
	if _, fallbacks := r.kernel.BackEnd(); !slices.Equal(fallbacks, r.fallbacks) {
		if r.fallbacks = fallbacks; len(fallbacks) > 0 {
			r.log.Warn("the kernel forwards in place of XDP", "reasons", strings.Join(fallbacks[:min(len(fallbacks), 10)], "; "))
		}
	}
}

func (r *router) ports() backend.Ports {
	ports := backend.Ports{LAN: string(r.config.LAN), XDP: r.config.Forwarding == config.XDP, Neighbours: make(map[addressing.Domain]backend.Port, len(r.adjacent))}
	for name, a := range r.adjacent {
		ports.Neighbours[name] = a.port()
	}
	for name, u := range r.edge.uplinks {
		ports.Neighbours[name] = backend.Port{Interface: string(u.Interface), Address: u.Found.Router}
	}
	for _, n := range r.coreNeighbours() {
		port := ports.Neighbours[n.Name.Fold()]
		port.Sources, port.Contracted = config.OrGlobal(n.Sources), r.neighbours[n.Name.Fold()] != nil
		ports.Neighbours[n.Name.Fold()], ports.Transit = port, r.config.Core.Transit
	}
	ports.ValleysExpected = len(r.config.Transit) > 0
	for _, name := range slices.Concat(r.config.Transit...) {
		for _, t := range r.speaker.Offers(name) {
			near, far, other := valley.Address(t.Near.Prefix), valley.Address(t.Far.Prefix), upstreamOf(t.Far.Segment)
			ports.Valleys = append(ports.Valleys, backend.Valley{From: name, To: other, In: near, Out: far}, backend.Valley{From: other, To: name, In: far, Out: near})
		}
	}
	ports.Interior = r.exits()
	r.addTunnelPorts(&ports)
	r.markQueued(&ports)
	return ports
}

func upstreamOf(s addressing.Segment) addressing.Domain {
	return slices.Concat(addressing.Path{s.Peer}, s.Path)[len(s.Path)-1]
}

func (r *router) accounts() map[netip.Prefix]ledger.Account {
	var chains bart.Table[string]
	for _, c := range r.speaker.Chains() {
		chains.Insert(c.Prefix, strings.TrimPrefix(string(c.Peer)+"="+c.Path.Join(">"), "="))
	}
	owners := make(map[netip.Prefix]ledger.Account, len(r.owners))
	for prefix, next := range r.tables.Downhill.All() {
		if chain, ok := chains.LookupPrefix(prefix); ok && next.Action == forwarder.Forward && r.interior.others.Of(next.Neighbour) == nil {
			owners[prefix] = ledger.Account{Customer: next.Neighbour, Chain: chain}
		}
	}
	return owners
}

func (r *router) noteCounting(err error) {
	r.note("counters", "the customers' counters are not being stored", err)
}

func (r *router) saveCounters(ctx context.Context) error {
	for loop.Sleep(ctx, saveEvery) {
		r.noteCounting(r.ledger.Save())
	}
	return nil
}
