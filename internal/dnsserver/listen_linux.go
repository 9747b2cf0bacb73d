//go:build !portable

package dnsserver

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/system"
)

// sharesPorts is whether the kernel shares clients among sockets on one address.
const sharesPorts = true

func listenUDP(family string, address netip.AddrPort, shared bool) (*net.UDPConn, error) {
	var forced bool
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		forced = system.SetOption(raw, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer) == nil &&
			system.SetOption(raw, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer) == nil
		if !shared {
			return nil
		}
		return system.SetOption(raw, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
	}}
	packets, err := config.ListenPacket(context.Background(), "udp"+family, address.String())
	if err != nil {
		return nil, err
	}
	conn := packets.(*net.UDPConn)
	if !forced { // only CAP_NET_ADMIN may pass the system's limit
		err = errors.Join(conn.SetReadBuffer(socketBuffer), conn.SetWriteBuffer(socketBuffer))
	}
	// On the wildcard address, a reply must be told to come from the one that was asked.
	if address.Addr() == netip.IPv4Unspecified() {
		err = errors.Join(err, ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, true))
	} else if address.Addr().IsUnspecified() {
		err = errors.Join(err, ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst, true))
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}
