package main

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
)

const (
	// frames are sent in turn, so that no cache holds what they need at 100,000 entries.
	frames       = 1 << 18
	framesAtOnce = 64
	sendingTime  = 300 * time.Millisecond
)

// datagram is a frame's contents, and the side of the router that it comes from.
type datagram struct {
	side     int
	src, dst netip.Addr
	port     uint16
}

// bothWays is from both sides by turns: to a random customer, and from one.
func bothWays(customers []netip.Prefix) func(int) datagram {
	random := rand.New(rand.NewPCG(1, 2))
	return func(i int) datagram {
		side := i / (framesAtOnce / 2) % 2
		pair := []netip.Addr{netip.MustParseAddr("3fff:2::9"), addressing.Address(customers[random.IntN(len(customers))], 9, 9)}
		return datagram{side, pair[side], pair[1-side], 9}
	}
}

// generator sends to a router.
// A veth hands a frame on in its sender's thread, so one core does all the work.
type generator struct {
	socket   int
	messages []message
	next     int
}

// message is the kernel's struct mmsghdr.
type message struct {
	unix.Msghdr
	_ uint32
}

func newGenerator(traffic func(int) datagram) (g *generator, err error) {
	g = &generator{messages: make([]message, frames)}
	var links [2]unix.RawSockaddrLinklayer
	for i, side := range sides() {
		link, err := netlink.LinkByName(side)
		if err != nil {
			return nil, err
		}
		const ipv6 = unix.ETH_P_IPV6>>8 | unix.ETH_P_IPV6&0xff<<8
		links[i] = unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Protocol: ipv6, Ifindex: int32(link.Attrs().Index)}
	}
	vectors, text := make([]unix.Iovec, frames), make([]byte, 0, 64*frames)
	// The ends check no checksum, and nor does a router.
	header := []byte{0x86, 0xdd, 0x60, 0, 0, 0, 0, 10, unix.IPPROTO_UDP, 64}
	for i := range g.messages {
		d := traffic(i)
		udp := []byte{0, 9, byte(d.port >> 8), byte(d.port), 0, 10, 0, 1, 0, 0}
		text = append(text, slices.Concat(mac(1), mac(2), header, d.src.AsSlice(), d.dst.AsSlice(), udp)...)
		vectors[i].Base = &text[64*i]
		vectors[i].SetLen(64)
		g.messages[i].Msghdr = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&links[d.side])), Namelen: unix.SizeofSockaddrLinklayer, Iov: &vectors[i], Iovlen: 1}
	}
	g.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	return g, os.NewSyscallError("socket", err)
}

func (g *generator) close() { _ = unix.Close(g.socket) }

func (g *generator) run() (sent int, took time.Duration, err error) {
	for start := time.Now(); took < sendingTime; took = time.Since(start) {
		n, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(g.socket), uintptr(unsafe.Pointer(&g.messages[g.next])), framesAtOnce, 0, 0, 0)
		if errno == unix.ENOBUFS { // the veth's ring is full, while the kernel has put off its XDP program
			n = 0
		} else if errno != 0 {
			return 0, 0, os.NewSyscallError("sendmmsg", errno)
		}
		sent, g.next = sent+int(n), (g.next+framesAtOnce)%frames
	}
	return sent, took, nil
}

// sink is an XDP program that counts and drops. So each packet, however it is forwarded, goes once
// from the sender's buffer to a frame. An ordinary stack would charge XDP alone for that, and for the way back.
type sink struct {
	counts  *ebpf.Map
	program *ebpf.Program
}

func newSink() (s *sink, err error) {
	const drop = 1
	s = &sink{}
	if s.counts, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1}); err != nil {
		return nil, err
	}
	s.program, err = ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: asm.Instructions{
		asm.LoadMapValue(asm.R1, s.counts.FD(), 0), asm.Mov.Imm(asm.R2, 1), asm.StoreXAdd(asm.R1, asm.R2, asm.DWord), asm.Mov.Imm(asm.R0, drop), asm.Return(),
	}})
	return s, err
}

func (s *sink) attach() error {
	for _, side := range sides() {
		link, err := netlink.LinkByName(side)
		if err != nil {
			return err
		} else if err := cmp.Or(netlink.LinkSetXdpFdWithFlags(link, s.program.FD(), unix.XDP_FLAGS_DRV_MODE), netlink.LinkSetUp(link)); err != nil {
			return err
		}
	}
	return nil
}

func (s *sink) count() (int, error) {
	var count uint64
	err := s.counts.Lookup(uint32(0), &count)
	return int(count), err
}

func (s *sink) close() { _, _ = s.program.Close(), s.counts.Close() }
