// Package swap exchanges the two address pairs of a packet that crosses a valley, which
// nftables may not do. The packet is routed into a veth pair, where a TC program swaps them,
// and is routed again when it comes out. So the filter decides what may pass, before and after,
// and nothing is attached to a neighbour's interface.
package swap

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/valley"
)

const (
	inName, outName = valley.SwapIn, valley.SwapOut
	// No packet is too big for the pair, so its sender hears of the link that it is too big for.
	mtu = 65535
)

// mac is that of both ends: without neighbour discovery, an interface sends to its own.
func mac() net.HardwareAddr { return net.HardwareAddr{0x02, 'n', 'i', 'r', 'a', 0} }

// Ends are the indexes of the interface that takes packets, and of the one that gives them back.
type Ends struct{ In, Out int }

// Swapper keeps the pair and its program in place. Both stay after Close.
type Swapper struct {
	keeper  *kernel.Keeper
	tun     int
	program *ebpf.Program
	id      ebpf.ProgramID
	ends    Ends // zero unless they were last seen working
}

// New touches nothing yet. What enters the pair without a routing header will go to the interface tun.
func New(keeper *kernel.Keeper, tun int) *Swapper { return &Swapper{keeper: keeper, tun: tun} }

// Close releases what the process holds.
func (s *Swapper) Close() {
	_ = s.program.Close()
	s.program = nil
}

// Ensure makes, adopts or mends the pair. The ends are zero after an error.
func (s *Swapper) Ensure(links map[string]kernel.Link) (_ Ends, err error) {
	sound := func(l kernel.Link, index int) bool {
		return l.Index == index && l.Enabled && l.MTU == mtu && bytes.Equal(l.MAC[:], mac())
	}
	if s.keeper.TCTouched() || !sound(links[inName], s.ends.In) || !sound(links[outName], s.ends.Out) {
		if s.ends, err = s.build(); err != nil {
			return Ends{}, fmt.Errorf("no transit can be carried: %w", err)
		}
	}
	return s.ends, nil
}

func (s *Swapper) build() (ends Ends, err error) {
	if s.program == nil {
		if s.program, s.id, err = load(s.tun); err != nil {
			return Ends{}, err
		}
	}
	if _, err := netlink.LinkByName(inName); errors.As(err, &netlink.LinkNotFoundError{}) {
		// With an address from the start, udev gives it no other.
		pair := netlink.NewVeth(netlink.NewLinkAttrs())
		pair.Name, pair.HardwareAddr, pair.PeerName, pair.PeerHardwareAddr = inName, mac(), outName, mac()
		if err := netlink.LinkAdd(pair); err != nil {
			return Ends{}, fmt.Errorf("making the interfaces %s and %s, which takes a kernel with CONFIG_VETH: %w", inName, outName, err)
		}
	}
	if ends.In, err = raise(inName); err != nil {
		return Ends{}, fmt.Errorf("setting up %s: %w", inName, err)
	} else if ends.Out, err = raise(outName); err != nil {
		return Ends{}, fmt.Errorf("setting up %s: %w", outName, err)
	} else if err := errors.Join(s.keeper.FollowTC(ends.In), s.attach(ends.In)); err != nil {
		return Ends{}, fmt.Errorf("attaching to %s, which takes a kernel with CONFIG_NET_SCH_INGRESS and CONFIG_NET_CLS_BPF: %w", inName, err)
	}
	return ends, nil
}

// raise leaves alone an end that is as it should be, and may be carrying packets.
func raise(name string) (index int, err error) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return 0, err
	} else if link.Type() != "veth" {
		return 0, errors.New("another interface has that name; rename it")
	}
	const flags, noAddress = unix.IFF_UP | unix.IFF_NOARP, 1
	a := link.Attrs()
	if a.RawFlags&flags == flags && a.MTU == mtu && bytes.Equal(a.HardwareAddr, mac()) {
		return a.Index, nil
	}
	return a.Index, errors.Join(netlink.LinkSetMTU(link, mtu), netlink.LinkSetHardwareAddr(link, mac()), netlink.LinkSetARPOff(link),
		netlink.LinkSetIP6AddrGenMode(link, noAddress), netlink.LinkSetUp(link))
}

// attach is by netlink, so that the program outlives us. It takes the place of an earlier run's between two packets.
func (s *Swapper) attach(index int) error {
	filters, err := netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}, netlink.HANDLE_MIN_EGRESS)
	if err == nil && slices.ContainsFunc(filters, func(f netlink.Filter) bool {
		found, ok := f.(*netlink.BpfFilter)
		return ok && found.Id == int(s.id)
	}) {
		return nil
	}
	hooks := &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0)}}
	if err := netlink.QdiscAdd(hooks); err != nil && !errors.Is(err, unix.EEXIST) {
		return err
	}
	return netlink.FilterReplace(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_EGRESS, Handle: 1, Priority: 1, Protocol: unix.ETH_P_IPV6},
		Fd:          s.program.FD(), Name: programName, DirectAction: true,
	})
}

// Remove deletes the pair, of this run or an earlier one.
func (s *Swapper) Remove(links map[string]kernel.Link) error {
	index := s.ends.In
	if l := links[inName]; l.Kind == "veth" {
		index = l.Index
	}
	s.Close()
	if s.ends = (Ends{}); index == 0 {
		return nil
	}
	err := netlink.LinkDel(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}})
	if err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("removing %s: %w", inName, err)
	}
	return s.keeper.FollowTC(0)
}
