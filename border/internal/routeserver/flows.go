package routeserver

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"

	"github.com/nira/nira/internal/choice"
)

// This file is the hosts' connections, as the kernel knows them.

// watchOpenings checks the routes of each name to which a host has opened a connection,
// which it may do without asking us again.
func (s *Server) watchOpenings(now time.Time) {
	opened := make(map[netip.Addr]uint64, len(s.opened))
	_ = s.keeper.Counts(openedSet, func(key []byte, packets, _ uint64) { // the next look may succeed
		addr, _ := netip.AddrFromSlice(key)
		if opened[addr] = packets; packets > s.opened[addr] {
			for _, p := range s.owners[addr] {
				p.check(now)
			}
		}
	})
	s.opened = opened
}

// watchUsed tries the routes that carry UDP. A flow keeps its route when a better one comes back, so that need not be the active one.
func (s *Server) watchUsed(now time.Time) {
	if now.Sub(s.usedAt) < retryUsed {
		return
	}
	s.usedAt = now
	_ = s.keeper.Counts(usedSet, func(key []byte, _, _ uint64) { // the next look may succeed
		exit := mark(binary.NativeEndian.Uint32(key)) &^ classMask
		addr, _ := netip.AddrFromSlice(key[4:])
		for _, p := range s.owners[addr] {
			p.check(now)
			for _, e := range s.exits {
				if e.mark == exit {
					p.channels[0].Try(now, choice.Pair{Src: e.Addr, Dst: addr})
				}
			}
		}
	})
}

// release has conntrack forget some of our connections, so that their next packets are
// steered anew: UDP, which would otherwise keep a dead route for as long as it retries, and
// TCP that has not yet opened. Open TCP cannot move, and is left for its route to come back.
func release(which flowFilter) error {
	_, err := netlink.ConntrackDeleteFilters(netlink.ConntrackTable, netlink.FAMILY_V6, which)
	return err
}

type flowFilter func(flow target, asked netip.Addr) bool

func (which flowFilter) MatchConntrackFlow(flow *netlink.ConntrackFlow) bool {
	if tcp, ok := flow.ProtoInfo.(*netlink.ProtoInfoTCP); ok && tcp.State != nl.TCP_CONNTRACK_SYN_SENT {
		return false
	}
	far, _ := netip.AddrFromSlice(flow.Reverse.SrcIP)
	asked, _ := netip.AddrFromSlice(flow.Forward.DstIP)
	return mark(flow.Mark)&marksMask == marks && which(target{mark(flow.Mark), far}, asked)
}
