package forwarder

import (
	"context"
	"log/slog"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/kernel"
)

// Port is where a neighbour's router is.
type Port struct {
	Interface string
	Address   netip.Addr
	// Sources is set for a neighbour in the Core, and is what it may send from.
	Sources []netip.Prefix
}

// Ports is a border's wiring.
type Ports struct {
	// LAN is the hosts' interface, if there is one.
	LAN string
	// Transit lets packets pass from one Core neighbour to another.
	Transit bool
	// Neighbours is by folded name.
	Neighbours map[addressing.Domain]Port
}

// Kernel forwards with source-specific routes, and checks ingress with
// nftables. Its state stays in the kernel after Close.
type Kernel struct {
	keeper *kernel.Keeper
	tun    *os.File
	index  int // of tun
}

// OpenKernel turns IPv6 forwarding on in the process's network namespace.
func OpenKernel(log *slog.Logger) (*Kernel, error) {
	// No packet is too big for the interface, or its sender would be told
	// that, in place of the failure.
	tun, index, err := kernel.OpenTUN("nira-border", unix.IFF_TUN, 65535)
	if err != nil {
		return nil, err
	}
	k := &Kernel{tun: tun, index: index}
	if err = kernel.Sysctl("ipv6/conf/all/forwarding", "1"); err == nil {
		k.keeper, err = kernel.Open(kernel.Mark{Protocol: 178, Metric: 6472, Table: "nira_border"}, log)
	}
	if err != nil {
		_ = tun.Close()
		return nil, err
	}
	return k, nil
}

// Close ends ReadFailed.
func (k *Kernel) Close() {
	k.keeper.Close()
	_ = k.tun.Close()
}

// Watch follows the kernel's state until the context ends.
func (k *Kernel) Watch(ctx context.Context) error { return k.keeper.Watch(ctx) }

// Changed signals that an interface has changed, or that something else has
// touched our state. Apply is then due.
func (k *Kernel) Changed() <-chan struct{} { return k.keeper.Changed() }

// Interface returns an interface's MTU, and whether it has a carrier.
func (k *Kernel) Interface(name string) (mtu int, up bool) {
	links, _ := k.keeper.Links() // Apply reports the error
	return links[name].MTU, links[name].Up
}

// ReadFailed reads the start of the next packet that could not be forwarded.
// It may be called from a goroutine of its own.
func (k *Kernel) ReadFailed(packet []byte) (int, error) { return k.tun.Read(packet) }

// Apply installs the tables.
func (k *Kernel) Apply(t *Tables, ports Ports) error {
	links, err := k.keeper.Links()
	if err != nil {
		return err
	}
	p := plan{t, ports, links, k.index}
	return k.keeper.Apply(kernel.State{Addresses: p.addresses(), Routes: p.routes(), Filter: p.filter()})
}

// plan translates tables for the kernel.
type plan struct {
	*Tables
	ports Ports
	links map[string]kernel.Link
	tun   int
}

// addresses are on the loopback, where they outlive any link, and on the LAN,
// where hosts can then discover them.
func (p plan) addresses() []kernel.Address {
	var addresses []kernel.Address
	for _, prefix := range p.held() {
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
func (p plan) routes() []kernel.Route {
	var routes []kernel.Route
	for prefix, next := range p.Downhill.All() {
		routes = append(routes, p.route(prefix, netip.Prefix{}, next))
	}
	// The backups keep packets from looping while no daemon holds the TUN.
	for _, prefix := range p.held() {
		routes = append(routes, kernel.Route{To: prefix, Backup: true})
	}
	for from, next := range p.Uphill.All() {
		routes = append(routes, p.route(netip.Prefix{}, from, next), kernel.Route{From: from, Backup: true})
		switch next.Action {
		case Routing:
			for to, next := range p.Routing.All() {
				routes = append(routes, p.route(to, from, next))
			}
		case Bridge:
			for to, next := range p.Bridge.prefixes.Subnets(peeringOf(from.Addr())) {
				routes = append(routes, p.route(to, from, next))
			}
		default:
		}
	}
	return routes
}

// route sends what cannot be forwarded to the TUN, and so to ReadFailed.
func (p plan) route(to, from netip.Prefix, next NextHop) kernel.Route {
	route := kernel.Route{To: to, From: from, Link: p.tun}
	port := p.ports.Neighbours[next.Neighbour.Fold()]
	if link := p.links[port.Interface]; next.Action == Forward && !next.Down && link.Up {
		route.Link, route.Via = link.Index, port.Address
	} else if lan := p.links[p.ports.LAN]; next.Action == Self && lan.Up {
		route.Link = lan.Index
	}
	return route
}
