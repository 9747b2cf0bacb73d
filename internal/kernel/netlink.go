package kernel

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	rawnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Follow hands a socket's events to a function, until the context ends. Lost means that the
// socket has overflowed, so anything may have changed.
func Follow(ctx context.Context, conn *rawnetlink.Conn, each func(events []rawnetlink.Message, lost bool)) error {
	defer context.AfterFunc(ctx, func() { _ = conn.SetReadDeadline(time.Now()) })()
	for {
		events, err := conn.Receive()
		if ctx.Err() != nil {
			return nil
		} else if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return err
		}
		each(events, err != nil)
	}
}

// RouteProtocol returns that of an event's route. It is false for any other event.
func RouteProtocol(event rawnetlink.Message) (protocol uint8, ok bool) {
	if event.Header.Type != unix.RTM_NEWROUTE && event.Header.Type != unix.RTM_DELROUTE {
		return 0, false
	}
	return event.Data[routeProtocol], true
}

// Dump lists something, and does so again if that changed meanwhile.
func Dump[T any](list func() (T, error)) (T, error) {
	for {
		if all, err := list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			return all, err
		}
	}
}

// PrefixOf converts a prefix of the netlink library, in which nil is ::/0.
func PrefixOf(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.PrefixFrom(netip.IPv6Unspecified(), 0)
	}
	addr, _ := netip.AddrFromSlice(n.IP)
	bits, _ := n.Mask.Size()
	return netip.PrefixFrom(addr, bits)
}
