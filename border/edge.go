package border

import (
	"context"
	"errors"
	"sync"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/border/internal/advertise"
	"github.com/nira/nira/border/internal/landns"
	"github.com/nira/nira/border/internal/ordinary"
	"github.com/nira/nira/border/internal/routeserver"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/backend"
	"github.com/nira/nira/internal/config"
)

// This file joins the border to a world that knows nothing of NIRA: ordinary providers
// above it, and hosts with no agent below. No part runs until a configuration needs it.

type edgeSide struct {
	uplinks     map[addressing.Domain]*uplink // by folded name
	system      ordinary.System
	watchSystem *sync.Once
	unsaved     bool // an uplink's health

	ports      backend.Ports // as last applied
	advertiser *advertise.Advertiser
	advertised advertise.LAN
	names      *landns.Server
	// Whether these two are nil is fixed at the start, as is whether hosts may subscribe.
	site   *config.RouteServer
	server *routeserver.Server
}

func newEdge(cfg *config.Border) edgeSide {
	return edgeSide{uplinks: map[addressing.Domain]*uplink{}, watchSystem: new(sync.Once), site: cfg.RouteServer}
}

// adoptEdge runs in the loop, or before it starts.
func (r *router) adoptEdge(cfg *config.Border) error {
	hearRouters(cfg.Uplinks, r.log)
	return errors.Join(r.adoptUplinks(cfg), r.adoptLAN(cfg))
}

// edgeOnKernel runs in the loop, after a change to an interface or to our routes.
func (r *router) edgeOnKernel() {
	if len(r.edge.uplinks) > 0 {
		r.readSystem() // an interface that goes down may take its routes without a word
		r.locateUplinks()
	}
}

func (r *router) runEdge(ctx context.Context) error {
	if r.edge.server == nil {
		r.note("route server", "the translation of an earlier run is still in the kernel", routeserver.Remove(r.db, r.log))
		return nil
	}
	return r.edge.server.Run(ctx)
}

func (r *router) fillEdge(t *forwarder.Tables) {
	r.fillUplinks(t)
	if s := r.edge.site; s != nil {
		// What the route server has not steered has no way up, not even by the system's default route.
		t.Downhill.Set(s.Prefix, forwarder.NextHop{Action: forwarder.Self})
		t.Uphill.Set(s.Prefix, forwarder.NextHop{Action: forwarder.NoMatch})
	}
}
