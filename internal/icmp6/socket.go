package icmp6

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/system"
)

// Socket sends ICMPv6 from any of our addresses. The kernel does the checksums.
type Socket struct {
	raw  *net.IPConn
	conn *ipv6.PacketConn
}

// Listen opens a socket that hears the given types, and marks what it sends.
func Listen(mark int, types ...ipv6.ICMPType) (*Socket, error) {
	config := net.ListenConfig{Control: kernel.SocketOption(unix.SOL_SOCKET, unix.SO_MARK, mark)}
	conn, err := config.ListenPacket(context.Background(), "ip6:ipv6-icmp", "::")
	if err != nil {
		return nil, system.Explain(fmt.Errorf("opening an ICMPv6 socket: %w", err))
	}
	s := &Socket{conn.(*net.IPConn), ipv6.NewPacketConn(conn)}
	var filter ipv6.ICMPFilter
	filter.SetAll(true)
	for _, t := range types {
		filter.Accept(t)
	}
	if err := errors.Join(s.conn.SetICMPFilter(&filter), s.conn.SetControlMessage(ipv6.FlagDst|ipv6.FlagInterface|ipv6.FlagHopLimit, true), kernel.Buffer(s.raw, 1<<20)); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return s, nil
}

// Close ends Receive.
func (s *Socket) Close() { _ = s.conn.Close() }

// Unread reports whether a message is waiting for Receive.
func (s *Socket) Unread() bool {
	size := 0
	if raw, err := s.raw.SyscallConn(); err == nil { // a closed socket has none
		_ = raw.Control(func(fd uintptr) { size, _ = unix.IoctlGetInt(int(fd), unix.SIOCINQ) })
	}
	return size > 0
}

// Send never waits. A hop limit of 0 is the default one.
func (s *Socket) Send(message []byte, src, dst netip.Addr, hopLimit int) error {
	control := (&ipv6.ControlMessage{Src: src.AsSlice(), HopLimit: hopLimit}).Marshal()
	return kernel.Send(s.raw, message, control, netip.AddrPortFrom(dst, 0))
}

// SendOn sends to a link-local address.
func (s *Socket) SendOn(message []byte, index int, dst netip.Addr) error {
	return kernel.Send(s.raw, message, (&ipv6.ControlMessage{IfIndex: index}).Marshal(), netip.AddrPortFrom(dst, 0))
}

// onLink is the hop limit of neighbour discovery, which shows that no router has passed a message on.
const onLink = 255

// Solicit asks a link's routers to advertise.
func (s *Socket) Solicit(index int) error {
	control := (&ipv6.ControlMessage{IfIndex: index, HopLimit: onLink}).Marshal()
	return kernel.Send(s.raw, []byte{byte(ipv6.ICMPTypeRouterSolicitation), 7: 0}, control, netip.AddrPortFrom(netip.IPv6LinkLocalAllRouters(), 0))
}

// ReceiveOnLink is Receive for neighbour discovery. It gives the index of the interface.
func (s *Socket) ReceiveOnLink(ctx context.Context, each func(message []byte, src netip.Addr, index int)) error {
	return s.receive(ctx, func(message []byte, src netip.Addr, control *ipv6.ControlMessage) {
		if control.HopLimit == onLink && src.IsLinkLocalUnicast() {
			each(message, src, control.IfIndex)
		}
	})
}

// ReceiveOn is Receive for link-local addresses. It gives the index of the interface.
func (s *Socket) ReceiveOn(ctx context.Context, each func(message []byte, src netip.Addr, index int)) error {
	return s.receive(ctx, func(message []byte, src netip.Addr, control *ipv6.ControlMessage) {
		each(message, src, control.IfIndex)
	})
}

// Receive hands each message to a function, until the context ends. The
// message is valid only during the call.
func (s *Socket) Receive(ctx context.Context, each func(message []byte, src, dst netip.Addr)) error {
	return s.receive(ctx, func(message []byte, src netip.Addr, control *ipv6.ControlMessage) {
		dst, _ := netip.AddrFromSlice(control.Dst)
		each(message, src, dst)
	})
}

func (s *Socket) receive(ctx context.Context, each func([]byte, netip.Addr, *ipv6.ControlMessage)) error {
	defer context.AfterFunc(ctx, s.Close)()
	buffer := make([]byte, 1500)
	for {
		n, control, from, err := s.conn.ReadFrom(buffer)
		if ctx.Err() != nil {
			return nil
		} else if err != nil {
			return fmt.Errorf("reading ICMPv6: %w", err)
		}
		if control != nil {
			src, _ := netip.AddrFromSlice(from.(*net.IPAddr).IP)
			each(buffer[:min(n, len(buffer))], src, control)
		}
	}
}
