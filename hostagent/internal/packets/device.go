// Package packets is the agent's own data path: the TUN device to which
// identities are routed, for the packets that the kernel cannot rewrite.
//
// A packet's firewall mark would be lost in the device. So nftables moves it to
// and from the end of our identity, which both sides know anyway.
package packets

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/icmp6"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/system"
)

const (
	// Interface outlives the agent, and so do the routes and the address on it.
	Interface = "nira0"
	// The places in an IPv6 header of its addresses.
	source, destination = 8, 24
	// MarkInAddress is the place of the mark in an address.
	MarkInAddress = 12
	// hopLimit is that of the packets that we make.
	hopLimit = 64
	// The place of TCP's flags, and two of them.
	flags, syn, ack = 13, 0x02, 0x10
)

// Device is safe for concurrent use.
type Device struct {
	// Index is the interface's.
	Index    int
	identity netip.Addr
	tun      *os.File
	raw      *net.IPConn
}

// Open makes the interface, or takes over an earlier run's.
func Open(identity netip.Addr) (*Device, error) {
	tun, index, err := kernel.OpenTUN(Interface, unix.IFF_TUN, 9000) // routes have the real MTU
	if err != nil {
		return nil, err
	}
	raw, err := net.ListenIP(fmt.Sprint("ip6:", unix.IPPROTO_RAW), nil)
	if err = errors.Join(err, kernel.Persist(tun)); err != nil {
		return nil, errors.Join(system.Explain(err), tun.Close())
	}
	return &Device{index, identity, tun, raw}, nil
}

// Close ends Receive.
func (d *Device) Close() { _, _ = d.tun.Close(), d.raw.Close() }

// Receive hands each of a program's packets to a function, with its mark.
func (d *Device) Receive(ctx context.Context, each func(packet []byte, mark uint32)) error {
	defer context.AfterFunc(ctx, d.Close)()
	for buffer := make([]byte, 1<<16); ; {
		n, err := d.tun.Read(buffer)
		if ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			return fmt.Errorf("reading %s: %w", Interface, err)
		}
		if n >= ipv6.HeaderLen {
			mark := binary.NativeEndian.Uint32(buffer[source+MarkInAddress:])
			copy(buffer[source:], d.identity.AsSlice())
			each(slices.Clone(buffer[:n]), mark)
		}
	}
}

// Resend puts a program's packet through nftables again, with its channel's mark.
func (d *Device) Resend(packet []byte, mark uint32) { d.send(packet, mark, nil) }

func (d *Device) send(packet []byte, mark uint32, control []byte) {
	_ = kernel.Send(d.raw, packet, append(kernel.MarkMessage(mark), control...), netip.AddrPortFrom(Destination(packet), 0)) // as if lost
}

// Deliver gives programs a packet that Strip has made, as from a peer's channel.
func (d *Device) Deliver(stripped []byte, from netip.Addr, mark uint32) {
	if len(stripped) >= source {
		to := binary.NativeEndian.AppendUint32(d.identity.AsSlice()[:MarkInAddress], mark)
		_, _ = d.tun.Write(slices.Concat(stripped[:source], from.AsSlice(), to, stripped[source:])) // as if lost
	}
}

// Report gives programs an ICMPv6 error about a packet that went to a peer. The
// quote's addresses are replaced with the two identities.
func (d *Device) Report(from, peer netip.Addr, kind ipv6.ICMPType, code int, parameter uint32, quote []byte) {
	const maxQuote = 1280 - ipv6.HeaderLen - 8
	body := slices.Concat(binary.BigEndian.AppendUint32(nil, parameter), quote[:source], d.identity.AsSlice(), peer.AsSlice(), quote[ipv6.HeaderLen:min(len(quote), maxQuote)])
	d.Deliver(Strip(icmp6.NewPacket(from, d.identity, kind, code, body).Marshal(hopLimit)), from, 0)
}

// Destination returns where a packet is going.
func Destination(packet []byte) netip.Addr { return netip.AddrFrom16([16]byte(packet[destination:])) }

// Strip returns a packet without its addresses.
func Strip(packet []byte) []byte { return slices.Concat(packet[:source], packet[ipv6.HeaderLen:]) }

// OpeningSYN reports whether a logged packet is a whole TCP SYN. If so it
// finishes the checksum, which the kernel leaves to the last moment.
func OpeningSYN(packet []byte) bool {
	if len(packet) < ipv6.HeaderLen+20 || packet[6] != unix.IPPROTO_TCP || int(binary.BigEndian.Uint16(packet[4:])) != len(packet)-ipv6.HeaderLen {
		return false
	}
	segment := packet[ipv6.HeaderLen:]
	if segment[flags]&(syn|ack) != syn || len(segment)%2 != 0 {
		return false
	}
	finish(packet)
	return true
}

// finish sets the checksum of TCP or UDP, whose length is even.
func finish(packet []byte) {
	checksum := packet[ipv6.HeaderLen+map[byte]int{unix.IPPROTO_TCP: 16, unix.IPPROTO_UDP: 6}[packet[6]]:][:2]
	clear(checksum)
	sum := uint32(len(packet) - ipv6.HeaderLen + int(packet[6]))
	for word := range slices.Chunk(packet[source:], 2) {
		sum += uint32(binary.BigEndian.Uint16(word))
	}
	sum = sum>>16 + sum&0xffff
	binary.BigEndian.PutUint16(checksum, ^uint16(sum>>16+sum))
}
