package transport

import (
	"cmp"
	"net"
	"net/netip"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// linkLocal is a socket whose zones are interfaces' indexes. Go would look each up by
// listing the interfaces, which waits for the kernel's lock just when a link has failed.
type linkLocal struct {
	net.PacketConn
	raw syscall.RawConn
	// source is our address on an interface, which may have several.
	source func(index int) netip.Addr
}

func (l linkLocal) ReadFrom(packet []byte) (n int, from net.Addr, err error) {
	var sender unix.Sockaddr
	waitErr := l.raw.Read(func(fd uintptr) bool {
		n, sender, err = unix.Recvfrom(int(fd), packet, 0)
		return err != unix.EAGAIN //nolint:errorlint // an Errno is never wrapped
	})
	if err = cmp.Or(waitErr, err); err != nil {
		return 0, nil, err
	}
	s := sender.(*unix.SockaddrInet6)
	return n, &net.UDPAddr{IP: s.Addr[:], Port: s.Port, Zone: strconv.Itoa(int(s.ZoneId))}, nil
}

// WriteTo takes a packet that cannot be sent for one that is lost, so that a session outlives a moment's trouble.
func (l linkLocal) WriteTo(packet []byte, addr net.Addr) (int, error) {
	to := addr.(*net.UDPAddr)
	index, _ := strconv.Atoi(to.Zone)
	control := unix.PktInfo6(&unix.Inet6Pktinfo{Addr: l.source(index).As16(), Ifindex: uint32(index)})
	return len(packet), l.raw.Control(func(fd uintptr) {
		_ = unix.Sendmsg(int(fd), packet, control, &unix.SockaddrInet6{Addr: to.AddrPort().Addr().As16(), Port: to.Port}, 0)
	})
}
