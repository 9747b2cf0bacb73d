package nrls

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/internal/race"
)

const (
	// patience bounds one exchange over all routes.
	patience  = 3 * time.Second
	maxRoutes = 32
)

// Route is a way to a server.
type Route struct {
	// Source may be zero, for the kernel's choice.
	Source, Server netip.Addr
}

// route is a Route with its port.
type route struct {
	server netip.AddrPort
	source netip.Addr
	name   string // of the server, whichever of its addresses this is
}

// attempt is the route that won a race.
type attempt struct {
	route route
	rtt   time.Duration
}

func (c *Client) routesTo(s nameServer) (routes []route) {
	var ways []Route
	if c.Routes != nil {
		ways = c.Routes(s.Host)
	}
	for _, way := range ways {
		routes = append(routes, route{netip.AddrPortFrom(way.Server, s.port), way.Source, s.String()})
	}
	for _, addr := range s.Addresses {
		if !slices.ContainsFunc(ways, func(way Route) bool { return way.Server == addr }) {
			routes = append(routes, route{server: netip.AddrPortFrom(addr, s.port), name: s.String()})
		}
	}
	return routes
}

// routes lists the one that last answered first. Each differs from the one
// before it in both its server and its way there where it can, since either may
// be what failed.
func (c *Client) routes(d *delegation) (routes []route, stagger time.Duration) {
	each := make([][]route, len(d.servers))
	for i, s := range d.servers {
		each[i] = c.routesTo(s)
	}
	for turn, more := 0, true; more && len(routes) < maxRoutes; turn++ {
		more = false
		for i, list := range each {
			if turn < len(list) {
				routes, more = append(routes, list[(turn+i)%len(list)]), true
			}
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	last := max(0, slices.Index(routes, c.last[d.zone].route))
	return slices.Concat(routes[last:], routes[:last]), race.Stagger(cmp.Or(c.last[d.zone].rtt, c.rtt))
}

// first races the routes to a zone's servers, and remembers the winner.
func first[T any](ctx context.Context, c *Client, d *delegation, try func(context.Context, route) (T, error), discard func(T)) (T, error) {
	type result struct {
		value T
		attempt
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	routes, stagger := c.routes(d)
	won, err := race.First(ctx, routes, stagger, func(ctx context.Context, r route) (result, error) {
		start := time.Now()
		value, err := try(ctx, r)
		return result{value, attempt{r, time.Since(start)}}, err
	}, func(late result) { discard(late.value) })
	if err != nil {
		return won.value, fmt.Errorf("no NRLS server of %v can be used (%w); check them, and the links in \"nira status\"", d.servers, err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	put(&c.last, d.zone, won.attempt)
	c.rtt = won.rtt
	return won.value, nil
}
