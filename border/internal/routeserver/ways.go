package routeserver

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel"
)

// This file gives each exit a routing table, and a rule that sends its mark there. The
// Keeper has no rules by mark. Ours are known by their protocol, as its routes are.

func keeperMark() kernel.Mark {
	return kernel.Mark{Protocol: kernel.RouteServerProtocol, Metric: 6490, Table: "nira_routes"}
}

// table is the routing table of an exit's mark.
func (m mark) table() int {
	const first = 6500
	return first + int(uint8(m))
}

// way is a route of an exit's table. With no link, it throws the packet back to the main table.
type way struct {
	table int
	to    netip.Prefix
	link  int
	via   netip.Addr
}

// ways leaves the table of a failed link empty, so that the sender is told.
func (p plan) ways(links map[string]kernel.Link) (ways []way) {
	for _, e := range p.exits {
		if link := links[e.port.Interface]; e.open && link.Up {
			for _, own := range p.exits { // the customers are in these
				ways = append(ways, way{table: e.mark.table(), to: own.Prefix})
			}
			ways = append(ways, way{e.mark.table(), netip.PrefixFrom(netip.IPv6Unspecified(), 0), link.Index, e.port.Address})
		}
	}
	return ways
}

func (w way) route() *netlink.Route {
	r := &netlink.Route{
		Family: netlink.FAMILY_V6, Table: w.table, Protocol: netlink.RouteProtocol(keeperMark().Protocol), LinkIndex: w.link, Gw: w.via.AsSlice(),
		Dst: &net.IPNet{IP: w.to.Addr().AsSlice(), Mask: net.CIDRMask(w.to.Bits(), 128)},
	}
	if w.link == 0 {
		r.Type = unix.RTN_THROW
	} else if w.via.IsGlobalUnicast() {
		r.Flags = unix.RTNH_F_ONLINK
	}
	return r
}

func wayOf(r netlink.Route) way {
	w := way{table: r.Table, to: kernel.PrefixOf(r.Dst)}
	if r.Type != unix.RTN_THROW {
		w.link = r.LinkIndex
		w.via, _ = netip.AddrFromSlice(r.Gw)
	}
	return w
}

func applyWays(want []way) error {
	filter := &netlink.Route{Table: unix.RT_TABLE_UNSPEC, Protocol: netlink.RouteProtocol(keeperMark().Protocol)}
	routes, err := netlink.RouteListFiltered(netlink.FAMILY_V6, filter, netlink.RT_FILTER_TABLE|netlink.RT_FILTER_PROTOCOL)
	if err != nil {
		return fmt.Errorf("listing routes: %w", err)
	}
	var have []way
	for _, r := range routes {
		if r.Table >= marks.table() && r.Table <= mark(0xff).table() {
			have = append(have, wayOf(r))
		}
	}
	for _, w := range want {
		if !slices.Contains(have, w) {
			err = errors.Join(err, netlink.RouteReplace(w.route()))
		}
	}
	for _, old := range have {
		if !slices.ContainsFunc(want, func(w way) bool { return w.table == old.table && w.to == old.to }) {
			err = errors.Join(err, netlink.RouteDel(old.route()))
		}
	}
	if err != nil {
		return fmt.Errorf("changing the exits' routes: %w", err)
	}
	return nil
}

func applyRules(exits []exit) error {
	rules, err := netlink.RuleList(netlink.FAMILY_V6)
	if err != nil {
		return fmt.Errorf("listing routing rules: %w", err)
	}
	ruleOf := func(m mark) *netlink.Rule {
		r := netlink.NewRule()
		r.Family, r.Priority, r.Protocol = netlink.FAMILY_V6, int(keeperMark().Metric), keeperMark().Protocol
		r.Mark, r.Mask, r.Table = uint32(m), new(uint32(^classMask)), m.table()
		return r
	}
	have := map[mark]bool{}
	for _, r := range rules {
		if m := mark(r.Mark); r.Priority == int(keeperMark().Metric) && m&marksMask == marks {
			if have[m] = true; !slices.ContainsFunc(exits, func(e exit) bool { return e.mark == m }) {
				err = errors.Join(err, netlink.RuleDel(ruleOf(m)))
			}
		}
	}
	for _, e := range exits {
		if !have[e.mark] {
			err = errors.Join(err, netlink.RuleAdd(ruleOf(e.mark)))
		}
	}
	if err != nil {
		return fmt.Errorf("changing the exits' routing rules: %w", err)
	}
	return nil
}
