//go:build linux

// Package igp finds the way to a domain's other routers in the kernel's routes, for an ISP
// whose own routing protocol puts them there. Each router advertises its address in that protocol.
package igp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/interior/linkstate"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/loop"
)

// retryAfter is the pause after the kernel has not listed its routes.
const retryAfter = time.Second

// IGP follows one of the kernel's tables. It is safe for concurrent use.
type IGP struct {
	table   uint32
	log     *slog.Logger
	events  *netlink.Conn
	hops    atomic.Pointer[hops]
	changed chan struct{}
}

// hops has no Address for a prefix that is on the link.
type hops map[netip.Prefix]interior.NextHop

// Open reads the table, so that a restart takes away no route. The caller must then call Run.
func Open(cfg *config.IGP, log *slog.Logger) (g *IGP, err error) {
	g = &IGP{table: uint32(cfg.Table), log: log, changed: make(chan struct{}, 1)}
	if g.events, err = netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Groups: unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_LINK}); err != nil {
		return nil, fmt.Errorf("following the IGP's routes: %w", err)
	} else if err = g.read(); err != nil {
		return nil, errors.Join(err, g.events.Close())
	}
	return g, nil
}

// Changed signals that Routes may have another answer.
func (g *IGP) Changed() <-chan struct{} { return g.changed }

// Run follows the table until the context ends.
func (g *IGP) Run(ctx context.Context) error {
	defer g.events.Close()
	stale := make(chan struct{}, 1) // so that a burst of changes is read once or twice
	go g.refresh(ctx, stale)
	err := kernel.Follow(ctx, g.events, func(events []netlink.Message, lost bool) {
		if lost || slices.ContainsFunc(events, func(m netlink.Message) bool {
			protocol, route := kernel.RouteProtocol(m)
			return !route || !kernel.OurProtocol(protocol)
		}) {
			loop.Signal(stale)
		}
	})
	if err != nil {
		return fmt.Errorf("following the IGP's routes: %w", err)
	}
	return nil
}

func (g *IGP) refresh(ctx context.Context, stale chan struct{}) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-stale:
		}
		if err := g.read(); err != nil {
			g.log.Warn("the IGP's routes may be out of date; trying again", "error", err)
			loop.Sleep(ctx, retryAfter)
			loop.Signal(stale)
		}
	}
}

func (g *IGP) read() error {
	routes, routeErr := kernel.AllRoutes()
	devices, err := net.Interfaces()
	if err = errors.Join(routeErr, err); err != nil {
		return fmt.Errorf("listing the IGP's routes: %w", err)
	}
	next := choose(routes, g.table, devices)
	if old := g.hops.Swap(&next); !reflect.DeepEqual(old, &next) {
		loop.Signal(g.changed)
	}
	return nil
}

// choose takes each prefix's first next hop that has a carrier. A default route leads out of the domain, so it is left out.
func choose(routes []kernel.Listed, table uint32, devices []net.Interface) hops {
	working, chosen := map[int]string{}, hops{}
	for _, d := range devices {
		if d.Flags&net.FlagRunning != 0 {
			working[d.Index] = d.Name
		}
	}
	for _, r := range routes {
		if _, found := chosen[r.To]; !found && r.Table == table && !kernel.OurProtocol(r.Protocol) && r.To.IsValid() && !r.From.IsValid() && working[r.Link] != "" {
			chosen[r.To] = interior.NextHop{Interface: working[r.Link], Address: r.Via}
		}
	}
	return chosen
}

// Routes leaves out a router that advertises no address, or to which the IGP has no route.
func (g *IGP) Routes(view *interior.View) interior.Routes {
	routes, all := interior.Routes{}, *g.hops.Load()
	for i := 0; view.Snapshot != nil && i < len(view.Snapshot.Nodes); i++ {
		node := view.Snapshot.Nodes[i]
		text, _ := node.Properties[linkstate.Address].(string)
		if addr, err := netip.ParseAddr(text); err == nil && i != view.Snapshot.Self && !node.Network {
			if hop, ok := all.towards(addr); ok {
				routes[addressing.Domain(node.Name).Fold()] = hop
			}
		}
	}
	return routes
}

func (h hops) towards(addr netip.Addr) (interior.NextHop, bool) {
	for bits := addr.BitLen(); bits > 0; bits-- {
		if hop, ok := h[netip.PrefixFrom(addr, bits).Masked()]; ok {
			if !hop.Address.IsValid() {
				hop.Address = addr
			}
			return hop, true
		}
	}
	return interior.NextHop{}, false
}
