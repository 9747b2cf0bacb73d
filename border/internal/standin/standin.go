// Package standin answers neighbour solicitations on the LAN for hosts that have addresses
// there, and are at the end of a tunnel. The kernel's own proxy takes single addresses, and
// a host uses any of the 65,536 in its block.
package standin

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/icmp6"
	"github.com/nira/nira/internal/system"
)

// Places in a solicitation, from the start of its IPv6 header.
const nextHeader, hopLimit, source, kind, target, end = 6, 7, 8, 40, 48, 64

// Blocks has the first address of each.
type Blocks []netip.Addr

// StandIn has a socket only while there is a block to answer for. The zero value is ready.
type StandIn struct {
	lan    int
	socket *os.File
	blocks atomic.Pointer[map[[14]byte]bool]
}

// Set says which interface is the LAN, by its index or 0, and which blocks are away.
func (s *StandIn) Set(lan int, away Blocks) (err error) {
	blocks := make(map[[14]byte]bool, len(away))
	for _, addr := range away {
		blocks[[14]byte(addr.AsSlice())] = true
	}
	if s.blocks.Store(&blocks); len(away) == 0 {
		lan = 0
	}
	if lan == s.lan {
		return nil
	} else if s.Close(); lan == 0 {
		return nil
	} else if s.socket, err = listen(lan); err != nil {
		return system.Explain(fmt.Errorf("listening for neighbour solicitations: %w", err))
	}
	s.lan = lan
	go s.serve(s.socket, lan)
	return nil
}

// Close stops the answers.
func (s *StandIn) Close() {
	if s.socket != nil {
		_ = s.socket.Close()
	}
	s.socket, s.lan = nil, 0
}

func protocol() uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_IPV6))
}

func listen(lan int) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	const load, equal, accept = unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, unix.BPF_RET | unix.BPF_K
	solicitations := []unix.SockFilter{
		{Code: load, K: nextHeader}, {Code: equal, K: unix.IPPROTO_ICMPV6, Jf: 3},
		{Code: load, K: kind}, {Code: equal, K: uint32(ipv6.ICMPTypeNeighborSolicitation), Jf: 1},
		{Code: accept, K: end}, {Code: accept},
	}
	if err := errors.Join(
		unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(solicitations)), Filter: &solicitations[0]}),
		unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &unix.PacketMreq{Ifindex: int32(lan), Type: unix.PACKET_MR_ALLMULTI}),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: protocol(), Ifindex: lan}),
	); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "solicitations"), nil
}

func (s *StandIn) serve(socket *os.File, lan int) {
	raw, err := socket.SyscallConn()
	for packet := make([]byte, end); err == nil; {
		err = raw.Read(func(fd uintptr) bool {
			n, from, err := unix.Recvfrom(int(fd), packet, 0)
			if asker, ok := from.(*unix.SockaddrLinklayer); ok && n == end && packet[hopLimit] == 255 && (*s.blocks.Load())[[14]byte(packet[target:])] {
				if own, err := unix.Getsockname(int(fd)); err == nil { // which has the interface's present address
					self := own.(*unix.SockaddrLinklayer)
					asker.Protocol, asker.Ifindex = protocol(), lan
					_ = unix.Sendto(int(fd), advertisement(packet, self.Addr[:6]), 0, asker) // as if lost
				}
			}
			return !errors.Is(err, unix.EAGAIN)
		})
	}
}

// advertisement answers as RFC 4861 has a proxy do, without the override flag.
func advertisement(solicitation []byte, mac net.HardwareAddr) []byte {
	const solicited, targetAddressOption = 0x40, 2
	from, to, flags := netip.AddrFrom16([16]byte(solicitation[target:])), netip.AddrFrom16([16]byte(solicitation[source:])), byte(solicited)
	if to.IsUnspecified() { // a check for duplicates
		to, flags = netip.IPv6LinkLocalAllNodes(), 0
	}
	body := slices.Concat([]byte{flags, 0, 0, 0}, from.AsSlice(), []byte{targetAddressOption, 1}, mac)
	return icmp6.NewPacket(from, to, ipv6.ICMPTypeNeighborAdvertisement, 0, body).Marshal(255)
}
