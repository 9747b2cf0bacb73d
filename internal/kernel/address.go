package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Address is a /128 on an interface. It skips duplicate detection, since a
// border gives each address to one holder.
type Address struct {
	Link int
	Addr netip.Addr
	// Deprecated keeps new connections from choosing it.
	Deprecated bool
}

func (a Address) key() Address { return Address{Link: a.Link, Addr: a.Addr} }

func stillWanted(have, want []Address) []Address {
	if slices.Equal(have, want) {
		return have
	}
	wanted := make(map[Address]bool, len(want))
	for _, a := range want {
		wanted[a.key()] = true
	}
	return slices.DeleteFunc(slices.Clone(have), func(a Address) bool { return !wanted[a.key()] })
}

func (k *Keeper) applyAddresses(have, want []Address) (int, error) {
	return reconcile(have, want, Address.key,
		func(a Address) error {
			k.expect(a)
			return k.changeAddress(unix.RTM_NEWADDR, netlink.Create|netlink.Replace, a)
		},
		func(a Address) error { return k.changeAddress(unix.RTM_DELADDR, 0, a) })
}

func (k *Keeper) changeAddress(kind netlink.HeaderType, flags netlink.HeaderFlags, a Address) error {
	header := binary.NativeEndian.AppendUint32([]byte{unix.AF_INET6, 128, 0, 0}, uint32(a.Link))
	attributes := netlink.NewAttributeEncoder()
	attributes.Bytes(unix.IFA_ADDRESS, a.Addr.AsSlice())
	attributes.Uint32(unix.IFA_FLAGS, unix.IFA_F_NODAD|unix.IFA_F_NOPREFIXROUTE)
	attributes.Uint32(unix.IFA_RT_PRIORITY, k.mark.Metric)
	if a.Deprecated {
		lifetimes := make([]byte, unix.SizeofIfaCacheinfo) // preferred, then valid
		binary.NativeEndian.PutUint32(lifetimes[4:], math.MaxUint32)
		attributes.Bytes(unix.IFA_CACHEINFO, lifetimes)
	}
	if _, err := k.request(kind, flags|netlink.Acknowledge, header, attributes); err != nil && !errors.Is(err, unix.EADDRNOTAVAIL) {
		return fmt.Errorf("changing the address %s: %w", a.Addr, err)
	}
	return nil
}

func (k *Keeper) addresses() ([]Address, error) {
	header := make([]byte, unix.SizeofIfAddrmsg)
	header[0] = unix.AF_INET6
	messages, err := k.request(unix.RTM_GETADDR, netlink.Dump, header, netlink.NewAttributeEncoder())
	if err != nil {
		return nil, fmt.Errorf("listing addresses: %w", err)
	}
	var addresses []Address
	for _, m := range messages {
		attributes, err := netlink.NewAttributeDecoder(m.Data[unix.SizeofIfAddrmsg:])
		if err != nil {
			return nil, err
		}
		a, ours := Address{Link: int(binary.NativeEndian.Uint32(m.Data[4:])), Deprecated: m.Data[2]&unix.IFA_F_DEPRECATED != 0}, false
		for attributes.Next() {
			switch attributes.Type() {
			case unix.IFA_ADDRESS:
				a.Addr, _ = netip.AddrFromSlice(attributes.Bytes())
			case unix.IFA_RT_PRIORITY:
				ours = attributes.Uint32() == k.mark.Metric
			}
		}
		if ours {
			addresses = append(addresses, a)
		}
	}
	return addresses, nil
}

// leaveRoom lets each interface autoconfigure as many addresses as it would by default, beside ours.
// The kernel counts all of them against one limit, past which it takes no new prefix.
func (k *Keeper) leaveRoom(addresses []Address) error {
	counts := map[int]int{}
	for _, a := range addresses {
		counts[a.Link]++
	}
	links, err := k.Links()
	for name, link := range links {
		if ours := counts[link.Index]; ours > 0 {
			err = errors.Join(err, raiseAddressLimit(name, defaultAddressLimit+ours))
		}
	}
	return err
}

const defaultAddressLimit = 16

func raiseAddressLimit(device string, atLeast int) error {
	name := "ipv6/conf/" + device + "/max_addresses"
	text, err := os.ReadFile("/proc/sys/net/" + name)
	if limit, _ := strconv.Atoi(strings.TrimSpace(string(text))); err != nil || limit == 0 || limit >= atLeast { // 0 is no limit
		return err
	}
	return Sysctl(name, strconv.Itoa(atLeast))
}
