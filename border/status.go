package border

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/tipp"
)

func (r *router) serveStatus(context.Context) (status api.Status, err error) {
	err = r.loop.Call(func() { status = r.status() })
	return status, err
}

func (r *router) status() api.Status {
	s := api.NewStatus("border", r.speaker.Chains(), r.speaker.UpGraph(), addressing.BorderAddress)
	s.Name, s.Key, s.Forwarding = string(r.config.Domain), keys.PublicOf(r.config.Key).String(), "kernel"
	s.Tables = &api.Tables{
		Uphill: entries(&r.tables.Uphill), Downhill: entries(&r.tables.Downhill),
		Bridge: entries(&r.tables.Bridge), Routing: entries(&r.tables.Routing),
	}
	for _, status := range r.speaker.Neighbours() {
		n := r.neighbours[status.Name.Fold()]
		s.Neighbours = append(s.Neighbours, api.Neighbour{
			Name: n.Name, Relationship: string(n.Relationship), Interface: n.Interface, State: stateOf(status.Up),
			Reason: n.reason(status), Slot: n.Slot, Prefixes: prefixesOf(status), Ends: n.Ends,
		})
	}
	for _, n := range r.coreNeighbours() {
		reason := r.coreReason(n)
		s.Neighbours = append(s.Neighbours, api.Neighbour{Name: n.Name, Relationship: "core", Interface: string(n.Interface), State: stateOf(reason == ""), Reason: reason})
	}
	for key, h := range r.hosts {
		s.Hosts = append(s.Hosts, api.Host{Name: h.name, Key: key.String(), Block: h.block})
	}
	slices.SortFunc(s.Hosts, func(a, b api.Host) int { return cmp.Compare(a.Block, b.Block) })
	return s
}

func entries(t *forwarder.Table) []api.Entry {
	list := []api.Entry{}
	for prefix, next := range t.All() {
		e := api.Entry{Prefix: prefix, NextHop: next.String(), Action: next.String(), Down: next.Down}
		if next.Action == forwarder.Forward {
			e.Action = "forward"
		}
		list = append(list, e)
	}
	return list
}

// prefixesOf returns what a customer has from us, or we from a provider.
func prefixesOf(status tipp.Status) []netip.Prefix {
	prefixes := slices.Clone(status.Granted)
	for _, c := range status.Held {
		prefixes = append(prefixes, c.Prefix)
	}
	return prefixes
}

func stateOf(up bool) tipp.State {
	if up {
		return tipp.Up
	}
	return tipp.Down
}

// reason says what is wrong with a link, if anything.
func (n *neighbour) reason(status tipp.Status) string {
	switch {
	case !n.carrier:
		return api.NoCarrier(n.Interface)
	case !status.Connected:
		return cmp.Or(n.failure, "connecting")
	case !status.HeldUntil.IsZero():
		return fmt.Sprintf("the link has flapped, and is held down for %s more", time.Until(status.HeldUntil).Round(time.Millisecond))
	case !status.Up:
		return "the other end is holding the link down"
	case status.Unfit != nil:
		return "a prefix is not passed on: " + status.Unfit.Error()
	}
	return ""
}

func (r *router) coreReason(n config.CoreNeighbour) string {
	if _, up := r.kernel.Interface(string(n.Interface)); !up {
		return api.NoCarrier(string(n.Interface))
	} else if !r.core.Established(n.Name) {
		return "there is no BGP session"
	}
	return ""
}
