package fib

import (
	"fmt"
	"net/netip"

	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/api"
)

// This file describes tables to people.

// List returns every entry.
func List(t *forwarder.Tables) *api.Tables {
	list := func(table *forwarder.Table) []api.Entry {
		entries := []api.Entry{}
		for prefix, next := range table.All() {
			entries = append(entries, entry(prefix, next))
		}
		return entries
	}
	return &api.Tables{Uphill: list(&t.Uphill), Downhill: list(&t.Downhill), Bridge: list(&t.Bridge), Routing: list(&t.Routing)}
}

func entry(prefix netip.Prefix, next forwarder.NextHop) api.Entry {
	e := api.Entry{Prefix: prefix, NextHop: next.String(), Action: next.String(), Down: next.Down}
	if next.Action == forwarder.Forward {
		e.Action = "forward"
	}
	return e
}

// Explain tells the steps of a lookup. The result is the reference's own.
func Explain(t *forwarder.Tables, src, dst netip.Addr) api.Lookup {
	result := t.Lookup(src, dst)
	l := api.Lookup{Src: src, Dst: dst, NextHop: result.String(), Result: outcome(result), Ingress: ingress(t, src, dst)}
	search := func(name string, table *forwarder.Table, addr netip.Addr, miss string, hit func(forwarder.NextHop) string) (found forwarder.NextHop) {
		step := api.Step{Table: name, Address: addr, Text: miss}
		for prefix, next := range table.All() { // the longest comes last
			if prefix.Contains(addr) {
				found, step.Entry, step.Text = next, new(entry(prefix, next)), hit(next)
			}
		}
		l.Steps = append(l.Steps, step)
		return found
	}
	if search("downhill", &t.Downhill, dst, "The destination is not in this domain or below it, so the source decides.", downhill).Action != forwarder.NoMatch {
		return l
	}
	switch search("uphill", &t.Uphill, src, "The source is in none of this domain's prefixes, so it names no way up.", uphill).Action {
	case forwarder.Routing:
		search("routing", &t.Routing, dst, "BGP has no route to the destination.", func(next forwarder.NextHop) string {
			return fmt.Sprintf("BGP reaches the destination through %s.", next.Neighbour)
		})
	case forwarder.Bridge:
		search("bridge", &t.Bridge, dst, "The destination is on the far side of no peering.", func(next forwarder.NextHop) string {
			if result.Action == forwarder.NoMatch {
				return fmt.Sprintf("The destination is from the peering with %s, and the source from another, so no reply could return.", next.Neighbour)
			}
			return fmt.Sprintf("The destination is on the far side of the peering with %s.", next.Neighbour)
		})
	}
	return l
}

func downhill(next forwarder.NextHop) string {
	switch next.Action {
	case forwarder.Self:
		return "The destination is on this domain's own LAN."
	case forwarder.Blackhole:
		return "The destination is in one of this domain's prefixes, but in a slot that nobody has."
	}
	return fmt.Sprintf("The destination is in a prefix that was allocated to the customer %s.", next.Neighbour)
}

func uphill(next forwarder.NextHop) string {
	switch next.Action {
	case forwarder.Routing:
		return "The source is global, and this domain is in the Core, so the packet turns here."
	case forwarder.Bridge:
		return "The source is from one of this domain's own peerings, so the packet turns here."
	}
	return fmt.Sprintf("The source is in a prefix from the provider %s.", next.Neighbour)
}

func outcome(next forwarder.NextHop) string {
	switch {
	case next.Action == forwarder.Self:
		return "Delivered on the LAN."
	case next.Action == forwarder.Blackhole:
		return "Dropped, and the sender is told that nobody has the address."
	case next.Action == forwarder.NoMatch:
		return "Dropped: the pair is no route through this domain."
	case next.Down:
		return fmt.Sprintf("Dropped, and the sender is told that the link to %s is down.", next.Neighbour)
	}
	return fmt.Sprintf("Forwarded to %s.", next.Neighbour)
}

func ingress(t *forwarder.Tables, src, dst netip.Addr) string {
	back := t.Lookup(dst, src)
	for prefix := range t.Routing.All() {
		if prefix.Contains(src) && back.Action != forwarder.Self {
			return "Accepted only from a Core neighbour whose filter allows the source."
		}
	}
	switch {
	case back.Action == forwarder.Self:
		return "Accepted only from the LAN."
	case back.Action == forwarder.Forward && !back.Down:
		return fmt.Sprintf("Accepted only from %s, where a reply would go.", back.Neighbour)
	}
	return "Accepted from no link, since a reply would have nowhere to go."
}
