package firewall

import (
	"encoding/binary"

	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
)

// extension runs one of the matches of iptables.
func (p Packet) extension(e *expr.Match) match {
	switch info := e.Info.(type) {
	case *xt.Comment:
		return yes
	case *xt.Tcp:
		const syn = 2
		flags := matchIf((syn&info.FlagsMask == info.FlagsCmp) == (info.InvFlags&xt.TcpInvFlags == 0))
		return min(flags, p.ports(info.SrcPorts, info.DstPorts, info.InvFlags&xt.TcpInvDestPorts != 0))
	case *xt.Udp:
		return p.ports(info.SrcPorts, info.DstPorts, info.InvFlags&xt.UdpInvDestPorts != 0)
	case *xt.ConntrackMtinfo3:
		if state := uint16(xt.ConntrackState); info.MatchFlags == state {
			return matchIf((uint32(info.StateMask)&expr.CtStateBitNEW != 0) == (info.InvertFlags&state == 0))
		}
	case *xt.Unknown:
		if e.Name == "multiport" && e.Rev == 1 {
			return p.multiport(*info)
		} else if e.Name == "state" && len(*info) >= 4 {
			return matchIf(binary.NativeEndian.Uint32(*info)&expr.CtStateBitNEW != 0)
		}
	}
	return maybe
}

func (p Packet) ports(from, to [2]uint16, inverted bool) match {
	m := matchIf((to[0] <= p.Port && p.Port <= to[1]) != inverted)
	if from != [2]uint16{0, 0xffff} {
		return min(m, maybe)
	}
	return m
}

// multiport reads the kernel's xt_multiport_v1.
func (p Packet) multiport(data []byte) match {
	const destination = 1
	var info struct {
		Which, Count uint8
		Ports        [15]uint16
		StartsRange  [15]bool
		Invert       bool
	}
	if _, err := binary.Decode(data, binary.NativeEndian, &info); err != nil || info.Which != destination {
		return maybe
	}
	found := false
	for i, port := range info.Ports[:min(int(info.Count), len(info.Ports))] {
		found = found || port == p.Port || i > 0 && info.StartsRange[i-1] && info.Ports[i-1] <= p.Port && p.Port <= port
	}
	return matchIf(found != info.Invert)
}
