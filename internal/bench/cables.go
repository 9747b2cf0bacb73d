package main

import (
	"cmp"
	"net"
	"net/netip"
	"os"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/lab/namespace"
)

// This file is links that are outside any topology. Each function acts on the thread's namespace.

func linkLocal(link int, host byte) netip.Addr {
	return netip.AddrFrom16([16]byte{0: 0xfe, 1: 0x80, 12: byte(link >> 8), 13: byte(link), 15: host})
}

func mac(host byte) net.HardwareAddr { return net.HardwareAddr{2, 0, 0, 0, 0, host} }

// addVeth makes host 2's interface here, and host 1's in another namespace. An index of 0 is any.
func addVeth(name, peer string, far namespace.Namespace, index int) error {
	file, err := os.Open(string(far))
	if err != nil {
		return err
	}
	defer file.Close()
	attributes := netlink.NewLinkAttrs()
	attributes.Name, attributes.Index, attributes.HardwareAddr, attributes.NumTxQueues, attributes.NumRxQueues = name, index, mac(2), 1, 1
	veth := netlink.NewVeth(attributes)
	veth.PeerName, veth.PeerHardwareAddr, veth.PeerNamespace = peer, mac(1), netlink.NsFd(file.Fd())
	return netlink.LinkAdd(veth)
}

// enable brings an interface up, as one of a link's two hosts. Its entry for the other
// is a lasting one, since the kernel's limit on learned entries is for the whole machine.
func enable(name string, number int, host byte) error {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	own, other, index := &net.IPNet{IP: linkLocal(number, host).AsSlice(), Mask: net.CIDRMask(64, 128)}, linkLocal(number, 3-host).AsSlice(), link.Attrs().Index
	return cmp.Or(netlink.LinkSetUp(link), netlink.AddrAdd(link, &netlink.Addr{IPNet: own, Flags: unix.IFA_F_NODAD}),
		netlink.NeighSet(&netlink.Neigh{LinkIndex: index, State: netlink.NUD_PERMANENT, IP: other, HardwareAddr: mac(3 - host)}))
}
