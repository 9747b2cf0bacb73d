package main

import (
	"net"
	"net/netip"
	"os"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/lab/namespace"
)

// This file is links that are outside any topology. Each function acts on the thread's namespace.

func linkLocal(host byte) netip.Addr { return netip.AddrFrom16([16]byte{0: 0xfe, 1: 0x80, 15: host}) }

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

// enable brings an interface up. Given an address, it takes it, and has a lasting entry for
// the other host, since the kernel's limit on the others is for the whole machine.
func enable(name string, own netip.Addr, other byte) error {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	} else if err := netlink.LinkSetUp(link); err != nil || !own.IsValid() {
		return err
	} else if err := netlink.AddrAdd(link, &netlink.Addr{IPNet: &net.IPNet{IP: own.AsSlice(), Mask: net.CIDRMask(64, 128)}, Flags: unix.IFA_F_NODAD}); err != nil {
		return err
	}
	return netlink.NeighSet(&netlink.Neigh{LinkIndex: link.Attrs().Index, State: netlink.NUD_PERMANENT, IP: linkLocal(other).AsSlice(), HardwareAddr: mac(other)})
}
