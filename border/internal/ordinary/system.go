package ordinary

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"

	rawnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel"
)

// This file asks the kernel.

// Read returns the System as it is.
func Read() (s System, err error) {
	routes, err := kernel.Dump(func() ([]netlink.Route, error) { return netlink.RouteList(nil, netlink.FAMILY_V6) })
	if err != nil {
		return s, fmt.Errorf("listing routes: %w", err)
	}
	slices.SortStableFunc(routes, func(a, b netlink.Route) int { return cmp.Compare(a.Priority, b.Priority) })
	for _, r := range routes {
		switch to := kernel.PrefixOf(r.Dst); {
		case kernel.OurProtocol(uint8(r.Protocol)):
		case r.Type == unix.RTN_UNREACHABLE:
			s.Unreachable = append(s.Unreachable, to)
		case r.Type == unix.RTN_UNICAST && to.Bits() == 0:
			if len(r.MultiPath) == 0 {
				s.Defaults = append(s.Defaults, Default{r.LinkIndex, addrOf(r.Gw)})
			}
			for _, hop := range r.MultiPath {
				s.Defaults = append(s.Defaults, Default{hop.LinkIndex, addrOf(hop.Gw)})
			}
		}
	}
	return s, nil
}

func addrOf(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr
}

// Watch calls a function at its start, and whenever the System may have changed, until the context ends.
func Watch(ctx context.Context, changed func()) error {
	const toBits, kind = 1, 7 // offsets in struct rtmsg
	conn, err := rawnetlink.Dial(unix.NETLINK_ROUTE, &rawnetlink.Config{Groups: unix.RTMGRP_IPV6_ROUTE})
	if err != nil {
		return fmt.Errorf("watching routes: %w", err)
	}
	defer conn.Close()
	changed()
	err = kernel.Follow(ctx, conn, func(events []rawnetlink.Message, lost bool) {
		if lost || slices.ContainsFunc(events, func(m rawnetlink.Message) bool {
			protocol, route := kernel.RouteProtocol(m)
			return route && !kernel.OurProtocol(protocol) && (m.Data[toBits] == 0 || m.Data[kind] == unix.RTN_UNREACHABLE)
		}) {
			changed()
		}
	})
	if err != nil {
		return fmt.Errorf("watching routes: %w", err)
	}
	return nil
}

// HearRouters has the kernel go on taking router advertisements on an interface once it
// forwards. Where it takes none, a network manager does, and that is left as it is.
func HearRouters(device string) (hears bool, err error) {
	name := "ipv6/conf/" + device + "/accept_ra"
	value, _ := os.ReadFile("/proc/sys/net/" + name) // the interface may come later
	if string(value) == "1\n" {
		return true, kernel.Sysctl(name, "2")
	}
	return string(value) == "2\n", nil
}
