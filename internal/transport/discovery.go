package transport

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/nira/nira/tipp"
)

// A host solicits the all-routers group, and a border answers from its
// link-local address. The first byte keeps both apart from QUIC.
const (
	solicitation  = "\x00tipp?"
	advertisement = "\x00tipp!"
)

// Advertise answers the hosts on some interfaces until the context ends.
func (e *Endpoint) Advertise(ctx context.Context, serves func(device string) bool) {
	for {
		from, err := e.await(ctx, solicitation, serves)
		if err != nil {
			return
		}
		_, _ = e.quic.WriteTo([]byte(advertisement), net.UDPAddrFromAddrPort(from)) // the host asks again
	}
}

// Discover returns the first border to answer on an interface. It asks often
// at first, and then once a second. One that has failed us counts only if no other
// answers in that round, so a stranger gains nothing by being quick.
func (e *Endpoint) Discover(ctx context.Context, lan string, failed []netip.AddrPort) (netip.AddrPort, error) {
	for wait := 20 * time.Millisecond; ; wait = min(2*wait, time.Second) {
		// Go remembers a name's index for a minute, though the interface may have been made again. A number has it look anew.
		if device, err := net.InterfaceByName(lan); err == nil {
			routers := &net.UDPAddr{IP: net.IPv6linklocalallrouters, Port: tipp.Port, Zone: strconv.Itoa(device.Index)}
			_, _ = e.quic.WriteTo([]byte(solicitation), routers) // fails while the link is down
		}
		round, cancel := context.WithTimeout(ctx, wait)
		border, err := e.await(round, advertisement, func(device string) bool { return device == lan })
		for next := border; err == nil && slices.Contains(failed, border) && next.IsValid(); {
			next, _ = e.await(round, advertisement, func(device string) bool { return device == lan })
			// Of two that have failed, the one that did so longer ago has its turn.
			if next.IsValid() && slices.Index(failed, next) < slices.Index(failed, border) {
				border = next
			}
		}
		expired := round.Err() != nil
		cancel()
		if err == nil || !expired || ctx.Err() != nil {
			return border, err
		}
	}
}

func (e *Endpoint) await(ctx context.Context, want string, on func(device string) bool) (netip.AddrPort, error) {
	packet := make([]byte, len(want))
	for {
		n, addr, err := e.quic.ReadNonQUICPacket(ctx, packet)
		if err != nil {
			return netip.AddrPort{}, err
		}
		if from, _ := addr.(*net.UDPAddr); string(packet[:n]) == want && on(from.Zone) && from.IP.IsLinkLocalUnicast() {
			return from.AddrPort(), nil
		}
	}
}
