package clean

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel"
)

// This file is policy rules, routes and addresses. Each is removed by sending the kernel its own
// description back, which matches whatever selectors or next hops it has.

// Offsets in the headers. A rule's is laid out as a route's.
const (
	toBitsAt, fromBitsAt, protocolAt, flagsAt = 1, 2, 5, 8
	linkAt                                    = 4
)

// entry is one of the kernel's descriptions.
type entry struct {
	data       []byte
	attributes map[uint16][]byte
}

func (e entry) number(attribute uint16) uint32 {
	if value := e.attributes[attribute]; len(value) == 4 {
		return binary.NativeEndian.Uint32(value)
	}
	return 0
}

func (e entry) prefix(attribute uint16, bitsAt int) string {
	if addr, ok := netip.AddrFromSlice(e.attributes[attribute]); ok {
		return netip.PrefixFrom(addr, int(e.data[bitsAt])).String()
	}
	return "all"
}

func (e entry) item(kind string, removal netlink.HeaderType, format string, args ...any) Item {
	return Item{kind, fmt.Sprintf(format, args...), func() error {
		_, err := request(removal, netlink.Acknowledge, e.data)
		if errors.Is(err, unix.ESRCH) || errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EADDRNOTAVAIL) {
			return nil // it went with another
		}
		return err
	}}
}

func request(kind netlink.HeaderType, flags netlink.HeaderFlags, data []byte) ([]netlink.Message, error) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	return conn.Execute(netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: data})
}

// dump lists those of IPv4 and IPv6.
func dump(kind netlink.HeaderType, headerSize int, each func(entry)) error {
	messages, err := request(kind, netlink.Dump, make([]byte, headerSize))
	for _, m := range messages {
		if len(m.Data) < headerSize || m.Data[0] != unix.AF_INET && m.Data[0] != unix.AF_INET6 {
			continue
		}
		e := entry{m.Data, map[uint16][]byte{}}
		attributes, err := netlink.UnmarshalAttributes(m.Data[headerSize:])
		if err != nil {
			return err
		}
		for _, a := range attributes {
			e.attributes[a.Type] = a.Data
		}
		each(e)
	}
	return err
}

func within(n, first, last uint32) bool { return first <= n && n <= last }

func routing() (items []Item, err error) {
	var ourTables []uint32
	err = dump(unix.RTM_GETRULE, unix.SizeofRtMsg, func(e entry) {
		priority, table, protocol := e.number(unix.FRA_PRIORITY), e.number(unix.FRA_TABLE), append(e.attributes[unix.FRA_PROTOCOL], 0)[0]
		ourTable := within(table, firstTable, lastTable)
		if !within(priority, firstTable, lastTable) || !ourTable && !kernel.OurProtocol(protocol) {
			return
		} else if ourTable {
			ourTables = append(ourTables, table)
		}
		items = append(items, e.item("rule", unix.RTM_DELRULE, "%d: from %s lookup %d", priority, e.prefix(unix.FRA_SRC, fromBitsAt), table))
	})
	if errors.Is(err, unix.EOPNOTSUPP) { // the kernel has no policy routing
		err = nil
	}
	err = errors.Join(err, dump(unix.RTM_GETROUTE, unix.SizeofRtMsg, func(e entry) {
		table := e.number(unix.RTA_TABLE)
		if kernel.OurProtocol(e.data[protocolAt]) || slices.Contains(ourTables, table) {
			clear(e.data[flagsAt:unix.SizeofRtMsg]) // such as linkdown, which a request may not have
			items = append(items, e.item("route", unix.RTM_DELROUTE, "to %s from %s table %d", e.prefix(unix.RTA_DST, toBitsAt), e.prefix(unix.RTA_SRC, fromBitsAt), table))
		}
	}), dump(unix.RTM_GETADDR, unix.SizeofIfAddrmsg, func(e entry) {
		if !within(e.number(unix.IFA_RT_PRIORITY), firstMetric, lastMetric) {
			return
		} else if device, err := net.InterfaceByIndex(int(binary.NativeEndian.Uint32(e.data[linkAt:]))); err == nil {
			items = append(items, e.item("address", unix.RTM_DELADDR, "%s on %s", e.prefix(unix.IFA_ADDRESS, toBitsAt), device.Name))
		}
	}))
	if err != nil {
		return nil, fmt.Errorf("listing rules, routes and addresses: %w", err)
	}
	return items, nil
}
