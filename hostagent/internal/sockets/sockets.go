// Package sockets reads what /proc says of the host's sockets.
package sockets

import (
	"errors"
	"fmt"
	"net/netip"
	"os"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/hostagent/internal/session"
	"github.com/nira/nira/hostagent/internal/steering"
	"github.com/nira/nira/internal/exposure"
)

// Open is who has IPv6 sockets, and to whom.
type Open struct {
	// Local is true for a socket on the wildcard address, and false for another.
	Local  map[steering.Owner]bool
	Remote map[netip.Addr]bool
}

// List reads those of TCP and UDP.
func List() (Open, error) {
	s := Open{map[steering.Owner]bool{}, map[netip.Addr]bool{}}
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return s, err
	}
	tcp, tcpErr := proc.NetTCP6() //nolint:staticcheck // netlink would need a module for UDP that some kernels lack
	udp, udpErr := proc.NetUDP6()
	for protocol, lines := range map[uint8]procfs.NetIPSocket{unix.IPPROTO_TCP: procfs.NetIPSocket(tcp), unix.IPPROTO_UDP: procfs.NetIPSocket(udp)} {
		for _, line := range lines {
			if remote, _ := netip.AddrFromSlice(line.RemAddr); line.Inode != 0 { // some program still has it
				s.Remote[remote] = true
				owner := steering.Owner{Socket: session.Socket{Protocol: protocol, Port: uint16(line.LocalPort)}, User: uint32(line.UID)}
				s.Local[owner] = s.Local[owner] || line.LocalAddr.IsUnspecified()
			}
		}
	}
	return s, errors.Join(tcpErr, udpErr)
}

// EphemeralPorts are all of them if the kernel does not say, so that no reply is dropped.
func EphemeralPorts() exposure.Ports {
	ports := exposure.Ports{Protocol: exposure.UDP, First: 1, Last: 1<<16 - 1}
	text, _ := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range") // which IPv6 uses too
	_, _ = fmt.Sscan(string(text), &ports.First, &ports.Last)
	return ports
}
