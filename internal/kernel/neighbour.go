package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/system"
)

const (
	// protocolAttribute is NDA_PROTOCOL, which marks our entries as a border's.
	protocolAttribute = 12
	// The places in struct ndmsg.
	neighbourIndex, neighbourState = 4, 8
)

// Neighbour is a permanent entry, for a router that cannot answer neighbour discovery.
type Neighbour struct {
	Index   int
	Address netip.Addr
	MAC     [6]byte
}

// Neighbours keeps ours, in the namespace in which it was opened.
type Neighbours struct{ conn *netlink.Conn }

// OpenNeighbours connects to the kernel.
func OpenNeighbours() (Neighbours, error) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	return Neighbours{conn}, err
}

// Close leaves the entries in place.
func (k Neighbours) Close() { _ = k.conn.Close() }

func (k Neighbours) request(kind netlink.HeaderType, flags netlink.HeaderFlags, n Neighbour) ([]netlink.Message, error) {
	data := make([]byte, unix.SizeofNdMsg)
	if data[0] = unix.AF_INET6; n.Address.IsValid() {
		binary.NativeEndian.PutUint32(data[neighbourIndex:], uint32(n.Index))
		binary.NativeEndian.PutUint16(data[neighbourState:], unix.NUD_PERMANENT)
		attributes, _ := netlink.MarshalAttributes([]netlink.Attribute{ // their lengths are fixed
			{Type: unix.NDA_DST, Data: n.Address.AsSlice()}, {Type: unix.NDA_LLADDR, Data: n.MAC[:]}, {Type: protocolAttribute, Data: []byte{BorderProtocol}},
		})
		data = append(data, attributes...)
	}
	return k.conn.Execute(netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: data})
}

// List returns ours.
func (k Neighbours) List() (all []Neighbour, err error) {
	messages, err := k.request(unix.RTM_GETNEIGH, netlink.Dump, Neighbour{})
	if err != nil {
		return nil, fmt.Errorf("listing neighbours: %w", err)
	}
	for _, m := range messages {
		if len(m.Data) < unix.SizeofNdMsg || binary.NativeEndian.Uint16(m.Data[neighbourState:]) != unix.NUD_PERMANENT {
			continue
		}
		n, ours := Neighbour{Index: int(binary.NativeEndian.Uint32(m.Data[neighbourIndex:]))}, false
		attributes, _ := netlink.UnmarshalAttributes(m.Data[unix.SizeofNdMsg:]) // what cannot be read is not ours
		for _, a := range attributes {
			switch a.Type {
			case unix.NDA_DST:
				n.Address, _ = netip.AddrFromSlice(a.Data)
			case unix.NDA_LLADDR:
				copy(n.MAC[:], a.Data)
			case protocolAttribute:
				ours = len(a.Data) == 1 && a.Data[0] == BorderProtocol
			}
		}
		if ours {
			all = append(all, n)
		}
	}
	return all, nil
}

// Remove takes one of ours away.
func (k Neighbours) Remove(n Neighbour) error {
	_, err := k.request(unix.RTM_DELNEIGH, netlink.Acknowledge, n)
	return err
}

// Apply makes ours match want.
func (k Neighbours) Apply(want map[Neighbour]bool) error {
	have, err := k.List()
	if err != nil {
		return err
	}
	for _, n := range have {
		if !want[n] {
			err = errors.Join(err, k.Remove(n))
		}
	}
	had := setOf(have)
	for n := range want {
		if !had[n] {
			_, failure := k.request(unix.RTM_NEWNEIGH, netlink.Acknowledge|netlink.Create|netlink.Replace, n)
			err = errors.Join(err, failure)
		}
	}
	return system.Explain(err)
}
