package activity

import (
	"encoding/binary"
	"iter"
	"net/netip"
	"os"
	"unsafe"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/delivery"
)

// counters reads nftables' sets. The netlink library would wake other threads and copy
// each attribute, which at 250 readings a second would be most of the agent's work.
type counters struct {
	socket  int
	queries [2][]byte // by direction
	buffer  [32 << 10]byte
}

func openCounters(table string, sets [2]string) (*counters, error) {
	socket, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	c := &counters{socket: socket}
	for direction, set := range sets {
		attributes, _ := netlink.MarshalAttributes([]netlink.Attribute{
			{Type: unix.NFTA_SET_ELEM_LIST_TABLE, Data: []byte(table + "\x00")}, {Type: unix.NFTA_SET_ELEM_LIST_SET, Data: []byte(set + "\x00")},
		})
		c.queries[direction], _ = netlink.Message{
			Header: netlink.Header{
				Length: uint32(unix.SizeofNlMsghdr + netfilterHeader + len(attributes)),
				Type:   unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_GETSETELEM, Flags: netlink.Request | netlink.Dump,
			},
			Data: append([]byte{unix.NFPROTO_IPV6, 0, 0, 0}, attributes...),
		}.MarshalBinary() // whose length is right
	}
	return c, nil
}

func (c *counters) close() { _ = unix.Close(c.socket) }

// call never blocks: the kernel makes each part of a dump within the call that asks for it.
func (c *counters) call(number uintptr, data []byte) []byte {
	n, _, errno := unix.RawSyscall(number, uintptr(c.socket), uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)))
	if errno != 0 {
		return nil
	}
	return data[:n]
}

// read gives the counters of a direction, with what follows the channel in each key.
// While something has removed our table, there are none.
func (c *counters) read(direction int, each func(channel Channel, rest []byte, count delivery.Count)) {
	c.call(unix.SYS_WRITE, c.queries[direction])
	for part := c.call(unix.SYS_READ, c.buffer[:]); len(part) > 0; part = c.call(unix.SYS_READ, c.buffer[:]) {
		for len(part) >= unix.SizeofNlMsghdr+netfilterHeader {
			length := int(binary.NativeEndian.Uint32(part))
			if binary.NativeEndian.Uint16(part[4:]) < unix.NLMSG_MIN_TYPE || length < unix.SizeofNlMsghdr+netfilterHeader || length > len(part) {
				return // the end, or an error
			}
			elements(part[unix.SizeofNlMsghdr+netfilterHeader:length], each)
			part = part[min(len(part), (length+3)&^3):]
		}
	}
}

func elements(message []byte, each func(channel Channel, rest []byte, count delivery.Count)) {
	for _, element := range attributes(find(message, unix.NFTA_SET_ELEM_LIST_ELEMENTS)) {
		key := find(element, unix.NFTA_SET_ELEM_KEY, unix.NFTA_DATA_VALUE)
		counter := find(element, unix.NFTA_SET_ELEM_EXPR, unix.NFTA_EXPR_DATA)
		if packets, bytes := find(counter, unix.NFTA_COUNTER_PACKETS), find(counter, unix.NFTA_COUNTER_BYTES); len(key) >= 20 && len(packets) == 8 && len(bytes) == 8 {
			channel := Channel{netip.AddrFrom16([16]byte(key)), binary.NativeEndian.Uint32(key[16:])}
			each(channel, key[20:], delivery.Count{Packets: binary.BigEndian.Uint64(packets), Bytes: binary.BigEndian.Uint64(bytes)})
		}
	}
}

// attributes walks netlink attributes.
func attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= attributeHeader {
			length := int(binary.NativeEndian.Uint16(b))
			if length < attributeHeader || length > len(b) || !yield(binary.NativeEndian.Uint16(b[2:])&attributeType, b[attributeHeader:length]) {
				return
			}
			b = b[min(len(b), (length+3)&^3):]
		}
	}
}

// find returns the attribute at a path of types, or nil.
func find(b []byte, path ...uint16) []byte {
	if len(path) == 0 {
		return b
	}
	for kind, value := range attributes(b) {
		if kind == path[0] {
			return find(value, path[1:]...)
		}
	}
	return nil
}
