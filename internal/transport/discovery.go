package transport

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/tipp"
)

// A host solicits the all-routers group, and a border answers from its link-local
// address. The first byte keeps both apart from QUIC, and the sender's version follows each.
const (
	solicitation     = "\x00tipp?"
	advertisement    = "\x00tipp!"
	discoveryVersion = 1
)

// lastRound is the longest that a host waits before it asks again.
const lastRound = time.Second

// Advertise answers the hosts on some interfaces until the context ends. One of a later
// version is answered in ours, and may speak that or say why not.
func (e *Endpoint) Advertise(ctx context.Context, serves func(device string) bool) {
	for {
		from, _, err := e.await(ctx, solicitation, serves)
		if err != nil {
			return
		}
		_, _ = e.quic.WriteTo(append([]byte(advertisement), discoveryVersion), net.UDPAddrFromAddrPort(from)) // the host asks again
	}
}

// Discover returns the first border to answer on an interface. It asks often
// at first, and then once a second. One that has failed us counts only if no other
// answers in that round, so a stranger gains nothing by being quick. If only
// borders of a later version answer, that is an error once a whole second has had no other.
func (e *Endpoint) Discover(ctx context.Context, lan string, failed []netip.AddrPort) (netip.AddrPort, error) {
	for wait := 20 * time.Millisecond; ; wait = min(2*wait, lastRound) {
		// Go remembers a name's index for a minute, though the interface may have been made again. A number has it look anew.
		if device, err := net.InterfaceByName(lan); err == nil {
			routers := &net.UDPAddr{IP: net.IPv6linklocalallrouters, Port: tipp.Port, Zone: strconv.Itoa(device.Index)}
			_, _ = e.quic.WriteTo(append([]byte(solicitation), discoveryVersion), routers) // fails while the link is down
		}
		round, cancel := context.WithTimeout(ctx, wait)
		var later error
		answer := func() (netip.AddrPort, error) {
			for {
				from, version, err := e.await(round, advertisement, func(device string) bool { return device == lan })
				if err != nil || version == discoveryVersion {
					return from, err
				}
				later = format.Check("the answer of the border at "+from.Addr().String(), uint64(version), discoveryVersion)
			}
		}
		border, err := answer()
		for next := border; err == nil && slices.Contains(failed, border) && next.IsValid(); {
			next, _ = answer()
			// Of two that have failed, the one that did so longer ago has its turn.
			if next.IsValid() && slices.Index(failed, next) < slices.Index(failed, border) {
				border = next
			}
		}
		expired := round.Err() != nil
		cancel()
		if err == nil || !expired || ctx.Err() != nil {
			return border, err
		} else if later != nil && wait == lastRound {
			return border, later
		}
	}
}

// await returns the sender of a pattern, and its version. It reads nothing after that.
func (e *Endpoint) await(ctx context.Context, want string, on func(device string) bool) (netip.AddrPort, byte, error) {
	packet := make([]byte, len(want)+1)
	for {
		n, addr, err := e.quic.ReadNonQUICPacket(ctx, packet)
		if err != nil {
			return netip.AddrPort{}, 0, err
		}
		from, _ := addr.(*net.UDPAddr)
		if version := packet[len(want)]; n == len(packet) && string(packet[:len(want)]) == want && version > 0 && on(from.Zone) && from.IP.IsLinkLocalUnicast() {
			return from.AddrPort(), version, nil
		}
	}
}
