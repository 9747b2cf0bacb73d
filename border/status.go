package border

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/fib"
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
	s.Tables = fib.List(r.tables)
	for _, status := range r.speaker.Neighbours() {
		n := r.neighbours[status.Name.Fold()]
		s.Neighbours = append(s.Neighbours, api.NewNeighbour(status, n.Interface, n.reason(status)))
	}
	for _, n := range r.coreNeighbours() {
		reason := r.coreReason(n)
		s.Neighbours = append(s.Neighbours, api.Neighbour{Name: n.Name, Relationship: "core", Interface: string(n.Interface), State: api.StateOf(reason == ""), Reason: reason})
	}
	for key, h := range r.hosts {
		s.Hosts = append(s.Hosts, api.Host{Name: h.name, Key: key.String(), Block: h.block})
	}
	slices.SortFunc(s.Hosts, func(a, b api.Host) int { return cmp.Compare(a.Block, b.Block) })
	return s
}

func (r *router) serveLookup(src, dst netip.Addr) (lookup api.Lookup, err error) {
	err = r.loop.Call(func() { lookup = fib.Explain(r.tables, src, dst) })
	return lookup, err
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
