package border

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/fib"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/speaker"
)

func (r *router) serveStatus(context.Context) (status api.Status, err error) {
	var verify func(*api.Status)
	if err = r.loop.Call(func() { status, verify = r.status(), r.verifier() }); err == nil {
		verify(&status)
		if status.Shares = r.shares.Read(); r.interior.router != nil {
			status.Interior = new(r.interior.router.Status())
		}
	}
	return status, err
}

func (r *router) status() api.Status {
	s := api.NewStatus("border", r.speaker.Chains(), r.speaker.UpGraph(), addressing.BorderAddress)
	s.Name, s.Key, s.Tables, s.Neighbours = string(r.domain), keys.PublicOf(r.config.Key).String(), fib.List(r.tables), r.describeNeighbours()
	s.Forwarding, s.Fallbacks = r.kernel.BackEnd()
	s.Servers = r.name.listing.Status()
	s.Announcements = r.describeAnnouncements()
	r.describeTrust(&s)
	for key, h := range r.hosts {
		s.Hosts = append(s.Hosts, api.Host{Name: h.name, Key: key.String(), Block: h.block})
	}
	slices.SortFunc(s.Hosts, func(a, b api.Host) int { return cmp.Compare(a.Block, b.Block) })
	return s
}

func (r *router) describeNeighbours() []api.Neighbour {
	list, lossy := make([]api.Neighbour, 0, len(r.adjacent)), r.tunnels.node.Troubles()
	for _, status := range r.speaker.Neighbours() {
		if status.Remote {
			list = append(list, r.describeRemote(api.NewNeighbour(status, "", "")))
			continue
		} else if u := r.edge.uplinks[status.Name.Fold()]; u != nil {
			list = append(list, api.NewNeighbour(status, string(u.Interface), r.uplinkReason(u, status)))
			continue
		}
		n := r.neighbours[status.Name.Fold()]
		list = append(list, api.NewNeighbour(status, string(n.adjacency.link().Interface), cmp.Or(lossy[n.adjacency.link().Interface], n.reason(status))))
	}
	for _, n := range r.coreNeighbours() {
		list = append(list, r.describeCore(n))
	}
	return append(list, r.describeRemoteCore()...)
}

// reason says what is wrong with a link, if anything.
func (n *neighbour) reason(status speaker.Status) string {
	switch {
	case !n.adjacency.works:
		return api.NoCarrier(n.Interface)
	case !status.Connected:
		return cmp.Or(n.failure, "connecting")
	case !n.heldUntil.IsZero():
		return fmt.Sprintf("there is no session, and the link is held for %s more while one end restarts", time.Until(n.heldUntil).Round(time.Second))
	case !status.HeldUntil.IsZero():
		return heldDown(status)
	case !status.Up:
		return "the other end is holding the link down"
	case status.Unfit != nil:
		return "a prefix is not passed on: " + status.Unfit.Error()
	}
	return n.adjacency.spareTrouble()
}

func heldDown(status speaker.Status) string {
	return fmt.Sprintf("the link has flapped, and is held down for %s more", time.Until(status.HeldUntil).Round(time.Millisecond))
}

func (a *adjacency) spareTrouble() string {
	for i, l := range a.links {
		if !a.watch.Works(i) {
			return fmt.Sprintf("its link on %s does not work", l.Interface)
		}
	}
	return ""
}
