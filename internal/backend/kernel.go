//go:build linux

// Package backend makes Linux forward as forwarder.Tables.Lookup does: by its routes and
// nftables, and with XDP in front of those.
package backend

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/backend/swap"
	"github.com/nira/nira/internal/backend/xdp"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/interior/exits"
	"github.com/nira/nira/internal/kernel"
)

// Port is where a neighbour's router is.
type Port struct {
	Interface string
	Address   netip.Addr
	// Sources is set for a neighbour in the Core, and is what it may send from.
	Sources []netip.Prefix
	// Contracted marks one that has Sources, and is a provider, a customer or a peer as well.
	Contracted bool
	// Others are its further interfaces. Packets may come by those too.
	Others []string
	// Queued means that what we send it must pass the kernel's queues, so XDP sends it nothing.
	Queued bool
}

func (p Port) interfaces() []string { return append([]string{p.Interface}, p.Others...) }

func (p Port) checked() bool { return p.Sources == nil || p.Contracted }

// Ports is a border's wiring.
type Ports struct {
	// LAN is the hosts' interface, if there is one.
	LAN string
	// Hosts has the interface of each host that is not on the LAN, by its block.
	Hosts map[uint16]string
	// Transit lets packets pass from one Core neighbour to another.
	Transit bool
	// Neighbours is by folded name.
	Neighbours map[addressing.Domain]Port
	Valleys    []Valley
	// ValleysExpected keeps what they need while there are none, so that no link's failure waits for its removal.
	ValleysExpected bool
	// XDP puts that back end ahead of the kernel's, where it can be.
	XDP bool
	// Interior is set in a domain of several routers.
	Interior *exits.Exits
}

func (p Ports) swaps() bool { return p.ValleysExpected || len(p.Valleys) > 0 }

// Kernel forwards with source-specific routes, and checks ingress with
// nftables. It can put XDP in front of both. Its state stays in the kernel after Close.
type Kernel struct {
	keeper     *kernel.Keeper
	tun        *os.File
	index      int // of tun
	xdp        *xdp.Forwarder
	swapper    *swap.Swapper
	guarded    swap.Ends // those that the filter is known to have rules for
	numbers    numbers
	refusing   *exposure.Filter
	admissions admissions // as last applied
}

// OpenKernel turns IPv6 forwarding on in the process's network namespace.
func OpenKernel(log *slog.Logger) (*Kernel, error) {
	// No packet is too big for the interface, or its sender would be told
	// that, in place of the failure.
	tun, index, err := kernel.OpenTUN("nira-border", unix.IFF_TUN, 65535)
	if err != nil {
		return nil, err
	}
	k := &Kernel{tun: tun, index: index, numbers: numbers{}}
	if err = kernel.Sysctl("ipv6/conf/all/forwarding", "1"); err == nil {
		k.keeper, err = kernel.Open(kernel.Mark{Protocol: kernel.BorderProtocol, Metric: 6472, Table: "nira_border", Rules: true}, log)
	}
	if err != nil {
		_ = tun.Close()
		return nil, err
	}
	links, _ := k.keeper.Links() // Apply reports the error
	k.xdp, k.swapper = xdp.Open(links), swap.New(k.keeper, index)
	return k, nil
}

// Found returns the interfaces by which an earlier run is still forwarding, each with the
// prefixes that its routing table has there. It is for before the first Apply.
func (k *Kernel) Found() (map[string][]netip.Prefix, error) {
	links, linkErr := k.keeper.Links()
	routes, err := k.keeper.Routes()
	names, found := map[int]string{}, map[string][]netip.Prefix{}
	for name, l := range links {
		names[l.Index] = name
	}
	for _, r := range routes {
		if name := names[r.Link]; r.Via.IsValid() && r.From == addressing.Global() && r.To.IsValid() {
			found[name] = append(found[name], r.To)
		} else if r.Via.IsValid() && found[name] == nil {
			found[name] = []netip.Prefix{}
		}
	}
	return found, errors.Join(linkErr, err)
}

// BackEnd returns "xdp" if that forwards anything, or else "kernel"; and what it leaves to the kernel, and why.
func (k *Kernel) BackEnd() (name string, fallbacks []string) {
	fallbacks, working := k.xdp.Problems()
	if working {
		return "xdp", fallbacks
	}
	return "kernel", fallbacks
}

// Close lets go of the kernel.
func (k *Kernel) Close() {
	k.keeper.Close()
	k.xdp.Close()
	k.swapper.Close()
	_ = k.tun.Close()
}

// Watch follows the kernel's state until the context ends, and then ends ReadFailed.
func (k *Kernel) Watch(ctx context.Context) error {
	context.AfterFunc(ctx, func() { _ = k.tun.SetReadDeadline(time.Now()) })
	return k.keeper.Watch(ctx)
}

// Changed signals that an interface has changed, or that something else has
// touched our state. Apply is then due.
func (k *Kernel) Changed() <-chan struct{} { return k.keeper.Changed() }

// Interface returns an interface's MTU, and whether it has a carrier.
func (k *Kernel) Interface(name string) (mtu int, up bool) {
	links, _ := k.keeper.Links() // Apply reports the error
	return links[name].MTU, links[name].Up
}

// Index returns an interface's, or 0.
func (k *Kernel) Index(name string) int {
	links, _ := k.keeper.Links() // Apply reports the error
	return links[name].Index
}

// ReadFailed reads the start of the next packet that could not be forwarded.
// It may be called from a goroutine of its own.
func (k *Kernel) ReadFailed(packet []byte) (int, error) { return k.tun.Read(packet) }

// Refuse gives the next Apply what hosts have asked to have dropped.
func (k *Kernel) Refuse(f *exposure.Filter) { k.refusing = f }

// Apply installs the tables.
func (k *Kernel) Apply(t *forwarder.Tables, ports Ports) error {
	links, err := k.keeper.Links()
	if err != nil {
		return err
	}
	k.admissions = k.admissions.next(k.refusing)
	p := plan{Tables: t, ports: ports, links: links, tun: k.index, admissions: k.admissions}
	var swapErr error
	if ports.swaps() {
		p.swap, swapErr = k.swapper.Ensure(links)
	}
	tables, rules, classErr := p.classes()
	err = k.keeper.Apply(kernel.State{
		Addresses: p.addresses(), Routes: append(p.neighbourRoutes(), p.routes()...), Tables: tables, Rules: rules, Filter: p.filter(),
		RoutesFirst: p.swap == k.guarded || p.swap.In == 0, // no route may lead into a new swap before its rules are there
	})
	if err == nil {
		k.guarded = p.swap
	}
	var fast xdp.Plan
	if ports.XDP {
		fast = k.numbers.plan(t, ports)
		fast.Rules = xdp.Rules{Filter: k.refusing, Domains: k.admissions.domains}
	}
	k.xdp.Apply(fast, links)
	if !ports.swaps() {
		swapErr = k.swapper.Remove(links)
	}
	if err == nil && swapErr != nil && !errors.Is(swapErr, os.ErrPermission) { // a process gains no rights
		k.keeper.Retry()
	}
	return errors.Join(err, swapErr, classErr)
}

// plan translates tables for the kernel.
type plan struct {
	*forwarder.Tables
	ports      Ports
	links      map[string]kernel.Link
	tun        int
	swap       swap.Ends
	admissions admissions
	class      interior.Routes // whose table is being made, if any
}

// addresses are on the loopback, where they outlive any link, and on the LAN,
// where hosts can then discover them.
func (p plan) addresses() []kernel.Address {
	var addresses []kernel.Address
	for _, prefix := range p.Held() {
		for _, name := range []string{"lo", p.ports.LAN} {
			if link := p.links[name]; link.Enabled {
				addresses = append(addresses, kernel.Address{Link: link.Index, Addr: addressing.BorderAddress(prefix)})
			}
		}
	}
	return addresses
}

// routes relies on the kernel matching the destination first, and the source
// second, which is the order of Lookup.
func (p plan) routes() (routes []kernel.Route) {
	for prefix, next := range p.Downhill.All() {
		routes = append(routes, p.route(prefix, netip.Prefix{}, next))
		if next.Action == forwarder.Self {
			routes = append(routes, p.hostRoutes(prefix)...)
		}
	}
	for _, v := range p.ports.Valleys { // the TUN answers for a transit that cannot be carried
		routes = append(routes, kernel.Route{To: netip.PrefixFrom(v.Out, 128), Link: cmp.Or(p.swap.In, p.tun)})
	}
	// The backups keep packets from looping while no daemon holds the TUN.
	for _, prefix := range p.Held() {
		routes = append(routes, kernel.Route{To: prefix, Backup: true})
	}
	for from, next := range p.Uphill.All() {
		for _, source := range p.claimed(from, next) {
			routes = append(routes, p.route(netip.Prefix{}, source, next), kernel.Route{From: source, Backup: true})
		}
		switch next.Action {
		case forwarder.Routing:
			for to, next := range p.foreign {
				routes = append(routes, p.route(to, from, next))
			}
		case forwarder.Forward: // while a domain is in the Core and has a provider, BGP's routes would match first
			for to := range p.foreign {
				if addressing.Covers(addressing.Global(), from) {
					routes = append(routes, p.route(to, from, next))
				}
			}
		case forwarder.Bridge:
			for to, next := range p.Bridge.Within(netip.PrefixFrom(from.Addr(), addressing.PeeringBits).Masked()) {
				routes = append(routes, p.route(to, from, next))
			}
		default:
		}
	}
	return routes
}

// claimed returns the sources of an uphill entry that get a default route. The Core's entry covers every
// global address, and so those of the machine's own uplink, from which its tunnels are sent. The filter
// lets no other foreign source get so far, unless we give transit.
func (p plan) claimed(from netip.Prefix, next forwarder.NextHop) []netip.Prefix {
	if next.Action != forwarder.Routing || p.ports.Transit {
		return []netip.Prefix{from}
	}
	return slices.DeleteFunc(p.Held(), func(own netip.Prefix) bool {
		match, _ := p.Uphill.Covering(own)
		return match != from
	})
}

// hostRoutes take blocks out of a prefix of the LAN. The TUN answers for one whose link is down.
func (p plan) hostRoutes(lan netip.Prefix) (routes []kernel.Route) {
	const blockBits = 112
	for _, block := range slices.Sorted(maps.Keys(p.ports.Hosts)) {
		route := kernel.Route{To: netip.PrefixFrom(addressing.Address(lan, block, 0), blockBits), Link: p.tun}
		if link := p.links[p.ports.Hosts[block]]; link.Up {
			route.Link = link.Index
		}
		routes = append(routes, route)
	}
	return routes
}

// neighbourRoutes spare each packet for a neighbour itself a search through every interface's
// fe80::/64. An address that several neighbours have cannot be helped.
func (p plan) neighbourRoutes() (routes []kernel.Route) {
	const many = 100
	if len(p.ports.Neighbours) < many {
		return nil
	}
	users := map[netip.Addr]int{}
	for _, port := range p.ports.Neighbours {
		users[port.Address]++
	}
	for _, port := range p.ports.Neighbours {
		if link := p.links[port.Interface]; link.Up && users[port.Address] == 1 {
			routes = append(routes, kernel.Route{To: netip.PrefixFrom(port.Address, 128), Link: link.Index})
		}
	}
	return routes
}

// foreign yields the routing table, less what the downhill table takes first.
func (p plan) foreign(yield func(netip.Prefix, forwarder.NextHop) bool) {
	for to, next := range p.Routing.All() {
		if ours, _ := p.Downhill.Covering(to); !ours.IsValid() && !yield(to, next) {
			return
		}
	}
}

// route sends what cannot be forwarded to the TUN, and so to ReadFailed.
func (p plan) route(to, from netip.Prefix, next forwarder.NextHop) kernel.Route {
	route := kernel.Route{To: to, From: from, Link: p.tun}
	port, router := p.ports.Neighbours[next.Neighbour.Fold()], p.ports.remote(next)
	if router != "" {
		hop := p.towards(router)
		port = Port{Interface: hop.Interface, Address: hop.Address}
	}
	if link := p.links[port.Interface]; (next.Action == forwarder.Forward || router != "") && !next.Down && link.Up {
		route.Link, route.Via = link.Index, port.Address
	} else if lan := p.links[p.ports.LAN]; next.Action == forwarder.Self && lan.Up {
		route.Link = lan.Index
	}
	return route
}
