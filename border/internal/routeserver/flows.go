package routeserver

import (
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
)

// release has conntrack forget some of our connections, so that their next packets are
// steered anew: UDP, which would otherwise keep a dead route for as long as it retries, and
// TCP that has not yet opened. Open TCP cannot move, and is left for its route to come back.
func release(which func(target) bool) error {
	_, err := netlink.ConntrackDeleteFilters(netlink.ConntrackTable, netlink.FAMILY_V6, flowFilter(which))
	return err
}

type flowFilter func(target) bool

func (which flowFilter) MatchConntrackFlow(flow *netlink.ConntrackFlow) bool {
	if tcp, ok := flow.ProtoInfo.(*netlink.ProtoInfoTCP); ok && tcp.State != nl.TCP_CONNTRACK_SYN_SENT {
		return false
	}
	far, _ := netip.AddrFromSlice(flow.Reverse.SrcIP)
	return mark(flow.Mark)&marksMask == marks && which(target{mark(flow.Mark), far})
}
