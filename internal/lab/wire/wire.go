// Package wire is the lab's cabling. Each link is two veth pairs that meet in a
// namespace of its own, where its delay, loss, rate and faults are applied. So
// they hold whatever a node does, and no node can see them.
//
// Every function here must run on a thread inside that namespace.
package wire

import (
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel"
)

// firstIndex keeps our interface indexes apart from the nodes'. If a veth's
// two ends have the same one, the kernel reports a lost carrier up to a second late.
const firstIndex = 100000

// Wire is one link.
type Wire struct {
	Number int           `json:"number"`
	MTU    int           `json:"mtu"`
	Delay  time.Duration `json:"delay,omitempty"`
	Loss   float64       `json:"loss,omitempty"`
	Rate   uint64        `json:"rate,omitempty"` // bits per second
	// OneWay loses all that the second end sends.
	OneWay bool `json:"one_way,omitempty"`
	// Relays has the interface index that delays what each end sends, where the
	// kernel has no netem.
	Relays [2]int `json:"relays"`
	// Snares has the index that takes what a relayed trap picks, at each end.
	Snares [2]int `json:"snares"`
}

func (w Wire) name(end int) string  { return fmt.Sprintf("w%d%c", w.Number, 'a'+end) }
func (w Wire) relay(end int) string { return w.name(end) + "-relay" }
func (w Wire) index(end int) int    { return firstIndex + 2*w.Number + end }

func (w Wire) link(end int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: w.index(end), Name: w.name(end)}}
}

// Plug puts one end into a node's namespace, as an interface of the given name.
func (w Wire) Plug(end int, namespace, name string) error {
	node, err := os.Open(namespace)
	if err != nil {
		return err
	}
	defer node.Close()
	attributes := netlink.NewLinkAttrs()
	attributes.Name, attributes.Index, attributes.MTU, attributes.Flags = w.name(end), w.index(end), w.MTU, net.FlagUp
	attributes.NumTxQueues, attributes.NumRxQueues = 1, 1
	veth := netlink.NewVeth(attributes)
	veth.PeerName, veth.PeerNamespace = name, netlink.NsFd(node.Fd())
	if err := netlink.LinkAdd(veth); err != nil {
		return fmt.Errorf("making the veth pair %s: %w", name, err)
	}
	return nil
}

// ActAsCard has one end take frames from XDP, and give it only finished checksums.
func (w Wire) ActAsCard(end int) error {
	return errors.Join(kernel.SetOffload(w.name(end), unix.ETHTOOL_SGRO, true), kernel.SetOffload(w.name(end), unix.ETHTOOL_STXCSUM, false))
}

// Shape sets the delay and the rate. It returns the files that Relay must
// serve, if the kernel cannot delay packets itself.
func (w *Wire) Shape() (taps []*os.File, err error) {
	for end := range 2 {
		root := netlink.QdiscAttrs{LinkIndex: w.index(1 - end), Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT}
		if w.Delay > 0 {
			netem := netlink.NetemQdiscAttrs{Latency: uint32(w.Delay.Microseconds()), Limit: inFlight, Rate64: w.Rate / 8}
			if err := netlink.QdiscAdd(netlink.NewNetem(root, netem)); err == nil {
				continue
			} else if !errors.Is(err, unix.ENOENT) {
				return taps, fmt.Errorf("adding netem: %w", err)
			}
			tap, index, err := kernel.OpenTUN(w.relay(end), unix.IFF_TAP, w.MTU)
			if err != nil {
				return taps, err
			}
			taps, w.Relays[end] = append(taps, tap), index
		}
		if w.Rate > 0 {
			// The bucket holds 2 ms of traffic, and the queue 50 ms.
			bytes := w.Rate / 8
			burst := uint32(max(bytes/500, 2*uint64(w.MTU+frameHeader)))
			tbf := &netlink.Tbf{QdiscAttrs: root, Rate: bytes, Buffer: netlink.Xmittime(bytes, burst), Limit: uint32(bytes/20) + 4*burst}
			if err := netlink.QdiscAdd(tbf); err != nil {
				return taps, fmt.Errorf("limiting the rate: %w", err)
			}
		}
	}
	return taps, nil
}

// SetCarrier gives the carrier to both ends, or takes it from them.
func (w Wire) SetCarrier(up bool) error {
	set := netlink.LinkSetDown
	if up {
		set = netlink.LinkSetUp
	}
	return errors.Join(set(w.link(0)), set(w.link(1)))
}
