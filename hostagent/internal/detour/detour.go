// Package detour carries packets through valleys. To the rest of the host, such a route is
// one more pair of addresses, of which one stands for a way. Packets of those pairs are
// routed to a TUN device, and here get their real addresses and their routing header.
package detour

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"golang.org/x/net/ipv6"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/icmp6"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/system"
	"github.com/nira/nira/internal/valley"
)

const (
	// Interface outlives the agent.
	Interface = "nira1"
	// maxLearned bounds what is kept of packets that have come.
	maxLearned = 4096
	// narrowTime is how long a Packet Too Big is believed.
	narrowTime = 10 * time.Minute
)

// Device is safe for concurrent use.
type Device struct {
	// Index is the interface's.
	Index   int
	mark    uint32
	refused func(error)
	tun     *os.File
	out, in *net.IPConn
	errors  *icmp6.Socket

	mu sync.Mutex
	// These are by valley.Key. Ways are learned from packets, so that those can be answered.
	own, known, learned map[netip.Addr]valley.Way
	narrowLink          bool
	narrow              map[netip.Addr]time.Time // by the far end
}

// Open makes the interface, or takes over an earlier run's. What it sends has a firewall mark.
// Refused is told of each packet of a later version.
func Open(mark uint32, refused func(error)) (d *Device, err error) {
	d = &Device{mark: mark, refused: refused, learned: map[netip.Addr]valley.Way{}, narrow: map[netip.Addr]time.Time{}}
	if d.tun, d.Index, err = kernel.OpenTUN(Interface, unix.IFF_TUN, 9000); err != nil { // routes have the real MTU
		return nil, err
	}
	var outErr, inErr, icmpErr error
	d.out, outErr = net.ListenIP(fmt.Sprint("ip6:", unix.IPPROTO_RAW), nil)
	d.in, inErr = net.ListenIP(fmt.Sprint("ip6:", valley.Protocol), nil)
	d.errors, icmpErr = icmp6.Listen(0, ipv6.ICMPTypeDestinationUnreachable, ipv6.ICMPTypePacketTooBig, ipv6.ICMPTypeTimeExceeded)
	if err = errors.Join(outErr, inErr, icmpErr, kernel.Persist(d.tun)); err != nil {
		return nil, errors.Join(system.Explain(err), d.tun.Close())
	}
	raw, err := d.in.SyscallConn()
	for _, option := range []int{unix.IPV6_RECVRTHDR, unix.IPV6_RECVPKTINFO, unix.IPV6_RECVHOPLIMIT, unix.IPV6_RECVTCLASS} {
		err = errors.Join(err, kernel.SocketOption(unix.IPPROTO_IPV6, option, 1)("", "", raw))
	}
	return d, errors.Join(err, kernel.Buffer(d.in, 4<<20), kernel.Buffer(d.out, 4<<20))
}

// Close ends Run.
func (d *Device) Close() {
	_, _, _ = d.tun.Close(), d.in.Close(), d.out.Close()
	d.errors.Close()
}

// SetWays gives those that lead to this host and to its peers, and the MTU of its link.
func (d *Device) SetWays(own, known []valley.Way, mtu int) {
	index := func(ways []valley.Way) map[netip.Addr]valley.Way {
		byKey := make(map[netip.Addr]valley.Way, len(ways))
		for _, w := range ways {
			byKey[valley.Key(w.Address())] = w
		}
		return byKey
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.own, d.known, d.narrowLink = index(own), index(known), mtu < minMTU+valley.Size
}

// Plain returns the address of this host that one of its ways stands for. Any other is returned as it is.
func (d *Device) Plain(addr netip.Addr) netip.Addr {
	d.mu.Lock()
	defer d.mu.Unlock()
	if way, ok := d.find(addr, d.own); ok {
		return way.Host
	}
	return addr
}

// Run works until the context ends.
func (d *Device) Run(ctx context.Context) error {
	tasks, ctx := errgroup.WithContext(ctx)
	defer context.AfterFunc(ctx, d.Close)()
	tasks.Go(func() error { return d.errors.Receive(ctx, d.onError) })
	for _, step := range []func([]byte) error{d.send, d.receive} {
		tasks.Go(func() (err error) {
			for buffer := make([]byte, 1<<16); err == nil; {
				err = step(buffer)
			}
			if ctx.Err() == nil {
				return fmt.Errorf("carrying packets through valleys: %w", err)
			}
			return nil
		})
	}
	return tasks.Wait()
}

// find needs the lock.
func (d *Device) find(addr netip.Addr, among ...map[netip.Addr]valley.Way) (valley.Way, bool) {
	for _, ways := range among {
		if w, ok := ways[valley.Key(addr)]; ok {
			return w.For(addr), true
		}
	}
	return valley.Way{}, false
}

func (d *Device) send(buffer []byte) error {
	n, err := d.tun.Read(buffer)
	p, ok := icmp6.ParsePacket(buffer[:max(0, n)])
	if err != nil || !ok {
		return err
	}
	d.mu.Lock()
	own, ours := d.find(p.Src, d.own)
	theirs, known := d.find(p.Dst, d.known, d.learned)
	narrow := d.narrowLink || time.Now().Before(d.narrow[valley.Key(p.Dst)])
	d.mu.Unlock()
	header := valley.Header{Pairs: [4]netip.Addr{p.Src, theirs.Far, theirs.Near, theirs.Host}}
	if ours == known {
		return nil
	} else if ours {
		header = valley.Header{Pairs: [4]netip.Addr{own.Host, own.Near, own.Far, p.Dst}, FromWay: true}
	}
	pieces := [][]byte{buffer[:n]}
	if narrow && n > minMTU-valley.Size {
		pieces = fragment(buffer[:n], minMTU-valley.Size)
	}
	control := append(kernel.MarkMessage(d.mark), (&ipv6.ControlMessage{Src: header.Pairs[0].AsSlice()}).Marshal()...)
	for _, piece := range pieces {
		_ = kernel.Send(d.out, valley.Wrap(piece, header), control, netip.AddrPortFrom(header.Pairs[1], 0)) // as if lost
	}
	return nil
}

// receive believes a header's source only from a transit that was offered to us. Any other
// sender gets the address of its way, which is nobody else's.
func (d *Device) receive(buffer []byte) error {
	control := make([]byte, 256)
	n, controlSize, _, from, err := d.in.ReadMsgIP(buffer, control)
	if err != nil {
		return err
	}
	packet := rebuild(from.IP, control[:controlSize], buffer[:n])
	if err := valley.CheckVersion(packet); err != nil {
		d.refused(err)
		return nil
	}
	h, ok := valley.Read(packet)
	way := valley.Way{Host: h.Pairs[1], Near: h.Pairs[0], Far: h.Pairs[3]}
	src, dst, plain := h.Pairs[2], way.Address(), h.Pairs[2]
	if h.FromWay {
		way = valley.Way{Host: h.Pairs[2], Near: h.Pairs[3], Far: h.Pairs[0]}
		src, dst, plain = way.Address(), h.Pairs[1], h.Pairs[1]
	}
	if !ok || !h.Swapped || !way.Valid() || !valley.Routable(plain) {
		return nil
	}
	d.mu.Lock()
	if _, ok = d.find(dst, d.own); h.FromWay {
		ok = true
		keep(d.learned, valley.Key(src), way)
	}
	d.mu.Unlock()
	if ok {
		_, _ = d.tun.Write(valley.Unwrap(packet, src, dst)) // as if lost
	}
	return nil
}

// keep makes room by dropping any one.
func keep[T any](in map[netip.Addr]T, key netip.Addr, value T) {
	if _, there := in[key]; !there && len(in) >= maxLearned {
		for other := range in {
			delete(in, other)
			break
		}
	}
	in[key] = value
}
