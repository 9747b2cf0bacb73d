package main

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"path/filepath"

	"github.com/vishvananda/netlink"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/backend"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/interior/exits"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/lab/namespace"
)

// This file is small packets through one router, between its provider and its customers.

const fewEntries, manyEntries = 16, 100_000

// hop is one way to forward, on the bench.
type hop struct {
	name    string
	entries int
	// install runs inside the router. Without it there is no router.
	install func(*hop) error
	// traffic gives each frame in turn. Without it they go to customers and from them.
	traffic func(int) datagram
	filter  *exposure.Filter
	// exits is set if the customers are on another router.
	exits *exits.Exits
	// flood means that the filter refuses all of it.
	flood bool

	outside, router namespace.Namespace
	backEnd         *backend.Kernel
	apply           func() error // inside the router
	packets         *generator
	sink            *sink
	rates           []float64
}

func (b *bench) forwarding(ctx context.Context) error {
	heading("64-byte frames through one router, on one core")
	routes, fast := (*hop).routeByDestination, func(h *hop) error { return h.applyTables(true) }
	tables := func(h *hop) error { return h.applyTables(false) }
	hops := []*hop{
		{name: "no router", entries: fewEntries},
		{name: "plain forwarding", entries: fewEntries, install: routes},
		{name: "kernel back end", entries: fewEntries, install: tables},
		{name: "XDP back end", entries: fewEntries, install: fast},
		{name: "plain forwarding, 100,000 entries", entries: manyEntries, install: routes},
		{name: "kernel back end, 100,000 entries", entries: manyEntries, install: tables},
		{name: "XDP back end, 100,000 entries", entries: manyEntries, install: fast},
	}
	defer removeHops(hops)
	if err := b.takeTurns(ctx, hops); err != nil {
		return err
	}
	ratio := func(a, b *hop) []float64 {
		return pairwise(a.rates, b.rates, func(a, b float64) float64 { return 100 * a / b })
	}
	cost := func(h *hop) float64 {
		return median(pairwise(h.rates, hops[0].rates, func(a, b float64) float64 { return 1e6/a - 1e6/b }))
	}
	floor("kernel back end, % of plain", ratio(hops[2], hops[1]), 85)
	floor("XDP, % of plain (the aim is 150)", ratio(hops[3], hops[1]), 125)
	floor("XDP at 100,000 entries, % of its rate at 16", ratio(hops[6], hops[3]), 80)
	for _, h := range hops[1:] {
		row(h.name+", ns beyond no router", []float64{cost(h)}, 0)
	}
	row("XDP's cost, % of plain's (the aim is 50)", []float64{100 * cost(hops[3]) / cost(hops[1])}, 0)
	return ctx.Err()
}

// takeTurns builds some hops, and prints their rates.
func (b *bench) takeTurns(ctx context.Context, hops []*hop) error {
	for i, h := range hops {
		h.outside, h.router = namespace.Namespace(filepath.Join(b.folder, fmt.Sprint("outside", i))), namespace.Namespace(filepath.Join(b.folder, fmt.Sprint("router", i)))
		if err := h.build(); err != nil {
			return fmt.Errorf("%s: %w", h.name, err)
		}
	}
	for run := 0; run <= 3*b.runs && ctx.Err() == nil; run++ { // the first warms up
		for _, h := range hops {
			rate, err := h.measure()
			if err != nil {
				return fmt.Errorf("%s: %w", h.name, err)
			} else if run > 0 {
				h.rates = append(h.rates, rate)
			}
		}
	}
	for _, h := range hops {
		floor(h.name+", kpps", h.rates, 0)
	}
	return ctx.Err()
}

func removeHops(hops []*hop) {
	for _, h := range hops {
		if h.router != "" {
			h.remove()
		}
	}
}

func pairwise(a, b []float64, f func(a, b float64) float64) (results []float64) {
	for i := range min(len(a), len(b)) {
		results = append(results, f(a[i], b[i]))
	}
	return results
}

func sides() []string { return []string{"provider", "customer"} }

func heldPrefix() netip.Prefix { return netip.MustParsePrefix("3fff:1:1000::/36") }

func (h *hop) customers() (prefixes []netip.Prefix) {
	for slot := range uint32(h.entries) {
		prefix, _ := addressing.Subdivide(heldPrefix(), 18, slot+1) // which fits
		prefixes = append(prefixes, prefix)
	}
	return prefixes
}

// build cables the router to the outside, where the packets start and end. With no router, they end in its place.
func (h *hop) build() (err error) {
	if h.sink, err = newSink(); err != nil {
		return err
	}
	if h.traffic == nil {
		h.traffic = bothWays(h.customers())
	}
	err = cmp.Or(h.outside.Create(), h.router.Create())
	err = cmp.Or(err, h.outside.Run(func() (err error) {
		if err = cmp.Or(addVeth(sides()[0], sides()[0], h.router, 0), addVeth(sides()[1], sides()[1], h.router, 0), h.sink.attach()); err == nil {
			h.packets, err = newGenerator(h.traffic)
		}
		return err
	}))
	if err != nil {
		return err
	} else if h.install == nil {
		return h.router.Run(h.sink.attach)
	}
	return h.router.Run(func() error {
		return cmp.Or(netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: 1}}), enable(sides()[0], 0, 1), enable(sides()[1], 0, 1), h.install(h))
	})
}

func (h *hop) remove() {
	if h.backEnd != nil {
		h.backEnd.Close()
	}
	if h.packets != nil {
		h.packets.close()
	}
	if h.sink != nil {
		h.sink.close()
	}
	_, _ = h.outside.Remove(), h.router.Remove() // they may not have been made
}

func (h *hop) routeByDestination() error {
	err := kernel.Sysctl("ipv6/conf/all/forwarding", "1")
	for i, prefixes := range [][]netip.Prefix{{netip.MustParsePrefix("::/0")}, h.customers()} {
		link, linkErr := netlink.LinkByName(sides()[i])
		for _, p := range prefixes {
			if err = cmp.Or(err, linkErr); err == nil {
				to := &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), 128)}
				err = netlink.RouteAdd(&netlink.Route{LinkIndex: link.Attrs().Index, Dst: to, Gw: linkLocal(0, 2).AsSlice()})
			}
		}
	}
	return err
}

// applyTables does as a border does, so the ingress check and the customers' meters are in force.
func (h *hop) applyTables(xdp bool) (err error) {
	tables, ports := &forwarder.Tables{}, backend.Ports{XDP: xdp, Neighbours: map[addressing.Domain]backend.Port{}}
	for _, side := range sides() {
		ports.Neighbours[addressing.Domain(side)] = backend.Port{Interface: side, Address: linkLocal(0, 2)}
	}
	if ports.Interior = h.exits; h.exits != nil {
		delete(ports.Neighbours, "customer")
	}
	tables.Uphill.Set(heldPrefix(), forwarder.NextHop{Action: forwarder.Forward, Neighbour: "provider"})
	tables.Downhill.Set(heldPrefix(), forwarder.NextHop{Action: forwarder.Blackhole})
	for _, p := range h.customers() {
		tables.Downhill.Set(p, forwarder.NextHop{Action: forwarder.Forward, Neighbour: "customer"})
	}
	h.apply = func() error {
		h.backEnd.Refuse(h.filter)
		return h.backEnd.Apply(tables, ports)
	}
	if h.backEnd, err = backend.OpenKernel(slog.Default()); err != nil {
		return err
	} else if err := h.apply(); err != nil {
		return err
	} else if _, why := h.backEnd.BackEnd(); len(why) > 0 {
		return fmt.Errorf("XDP does not work: %s", why)
	}
	return nil
}

func (h *hop) measure() (rate float64, err error) {
	count := h.sink.count
	if h.flood {
		count = h.refusals
	}
	before, beforeErr := count()
	sent, took, err := h.packets.run()
	after, afterErr := count()
	if err = cmp.Or(err, beforeErr, afterErr); err == nil && after-before < sent*99/100 {
		err = fmt.Errorf("only %d of %d packets have been counted", after-before, sent)
	}
	return float64(after-before) / took.Seconds() / 1000, err
}
