package packets

import (
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Flow is a connection of TCP or UDP with a peer.
type Flow struct {
	Protocol      uint8
	Local, Remote uint16
}

// Flows asks conntrack for those with a peer that have a mark, and have not ended.
func Flows(peer netip.Addr, mark uint32) (flows []Flow, err error) {
	tracked, err := netlink.ConntrackTableList(netlink.ConntrackTable, netlink.FAMILY_V6)
	if err != nil {
		return nil, fmt.Errorf("listing connections: %w", err)
	}
	for _, t := range tracked {
		tcp, _ := t.ProtoInfo.(*netlink.ProtoInfoTCP)
		if t.Mark != mark || tcp != nil && (tcp.State == nl.TCP_CONNTRACK_TIME_WAIT || tcp.State == nl.TCP_CONNTRACK_CLOSE) {
			continue
		}
		for _, out := range []netlink.IPTuple{t.Forward, t.Reverse} {
			if out.DstIP.Equal(peer.AsSlice()) && (out.Protocol == unix.IPPROTO_TCP || out.Protocol == unix.IPPROTO_UDP) {
				flows = append(flows, Flow{out.Protocol, out.SrcPort, out.DstPort})
			}
		}
	}
	return flows, nil
}
