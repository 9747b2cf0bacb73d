//go:build linux

package backend

import (
	"net/netip"

	"github.com/gaissmai/bart"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/backend/xdp"
)

// This file translates tables for the XDP back end.

// numbers gives each neighbour one that lasts as long as it does.
type numbers map[addressing.Domain]xdp.Hop

// update gives no newcomer the number of one that is only now leaving, whose entries are still in place.
func (all numbers) update(ports Ports) {
	used, next := make(map[xdp.Hop]bool, len(all)), xdp.FirstNeighbour
	for name, number := range all {
		if used[number] = true; ports.Neighbours[name].Interface == "" {
			delete(all, name)
		}
	}
	for name := range ports.Neighbours {
		for ; all[name] == 0; next++ {
			if !used[next] {
				all[name] = next
			}
		}
	}
}

func (all numbers) hop(next forwarder.NextHop) xdp.Hop {
	switch next.Action {
	case forwarder.NoMatch:
		return xdp.NoMatch
	case forwarder.Bridge:
		return xdp.Bridge
	case forwarder.Routing:
		return xdp.Routing
	}
	if number, ok := all[next.Neighbour.Fold()]; ok && next.Action == forwarder.Forward && !next.Down {
		return number
	}
	return xdp.Kernel
}

// plan merges the tables, so that one search for each address serves all of them, and
// the ingress check too.
func (all numbers) plan(t *forwarder.Tables, ports Ports) xdp.Plan {
	all.update(ports)
	plan := xdp.Plan{Transit: ports.Transit}
	for name, port := range ports.Neighbours {
		plan.Neighbours = append(plan.Neighbours, xdp.Neighbour{
			Name: name, Number: all[name], Interfaces: port.interfaces(), Address: port.Address, Checked: port.checked(), Sources: port.Sources, Queued: port.Queued,
		})
	}
	var merged bart.Table[forwarder.NextHop]
	merged.Insert(netip.PrefixFrom(netip.IPv6Unspecified(), 0), forwarder.NextHop{})
	for _, table := range []*forwarder.Table{&t.Downhill, &t.Uphill, &t.Bridge, &t.Routing} {
		for prefix, next := range table.All() {
			merged.Insert(prefix, next)
		}
	}
	for prefix := range merged.AllSorted() {
		hop := func(table *forwarder.Table) xdp.Hop {
			_, next := table.Covering(prefix)
			return all.hop(next)
		}
		place := xdp.Place{Prefix: prefix, Downhill: hop(&t.Downhill), Uphill: hop(&t.Uphill), Bridge: hop(&t.Bridge), Routing: hop(&t.Routing)}
		if match, next := t.Downhill.Covering(prefix); ports.metered(next) {
			place.Meter = match
		}
		plan.Places = append(plan.Places, place)
	}
	return plan
}
