package share

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// This file reads and writes qdiscs and classes. The netlink library has no bfifo and no overhead.

type kind string

// The first three are the kernel's names of qdiscs.
const (
	tbf   kind = "tbf"
	htb   kind = "htb"
	fifo  kind = "bfifo"
	class kind = "class" // of an HTB
)

// root is the parent of an interface's first qdisc, and of an HTB's first classes.
const root = 0xffffffff

// node is a qdisc or a class, with all that we set in it. One that is read equals the one that was written.
type node struct {
	kind kind
	// A fifo has no id: the kernel chooses one.
	id, parent uint32
	rate       uint64 // bytes a second
	burst      uint32 // ticks
	// These are in bytes.
	limit, quantum, overhead uint32
	priority                 uint32
	fallback                 uint32 // the class for packets that name none
}

// place is what only one node can have.
type place struct {
	class bool
	id    uint32
}

func (n node) place() place {
	if n.kind == class {
		return place{true, n.id}
	}
	return place{false, n.parent}
}

// found is a node in the kernel.
type found struct {
	node
	link                    int
	bytes, dropped, waiting uint64
}

func ticks(d time.Duration) uint32 { return uint32(d >> 6) }

// The kernel's structures.
type (
	tcMessage struct {
		_                    uint32
		Link, Handle, Parent uint32
		_                    uint32
	}
	rateSpec struct {
		_, LinkLayer uint8
		_            [3]uint16
		Rate         uint32
	}
	tbfOptions struct {
		Rate, _         rateSpec
		Limit, Burst, _ uint32
	}
	htbOptions   struct{ Version, RateToQuantum, Default, _, _ uint32 }
	classOptions struct {
		Rate, Ceiling                             rateSpec
		Burst, CeilingBurst, Quantum, _, Priority uint32
	}
	sizeSpec struct {
		_, Overhead uint32
		_           [4]uint32
	}
	queueStatistics struct{ _, Backlog, Drops uint32 }
)

func pack(v any) []byte {
	data, _ := binary.Append(nil, binary.NativeEndian, v) // each has a fixed size
	return data
}

// unpack gives zero for what is missing or short.
func unpack[T any](data []byte) (v T) {
	_, _ = binary.Decode(data, binary.NativeEndian, &v)
	return v
}

func specOf(rate uint64) rateSpec {
	return rateSpec{LinkLayer: nl.LINKLAYER_ETHERNET, Rate: uint32(min(rate, math.MaxUint32))}
}

// attributes are by type.
type attributes map[uint16][]byte

func (a attributes) encode() []byte {
	var list []netlink.Attribute
	for kind, data := range a {
		list = append(list, netlink.Attribute{Type: kind, Data: data})
	}
	data, _ := netlink.MarshalAttributes(list) // none is too long
	return data
}

func decode(data []byte) attributes {
	all := attributes{}
	list, _ := netlink.UnmarshalAttributes(data) // the options of some qdiscs are not attributes
	for _, a := range list {
		all[a.Type&^netlink.Nested] = a.Data
	}
	return all
}

func (n node) attributes() attributes {
	const htbVersion, stabBase = 3, 1
	// A class that has been idle may go ahead of those that borrow for so long.
	const credit = 10 * time.Millisecond
	all := attributes{nl.TCA_KIND: []byte(n.kind + "\x00")}
	switch n.kind {
	case tbf:
		all[nl.TCA_OPTIONS] = attributes{nl.TCA_TBF_PARMS: pack(tbfOptions{Rate: specOf(n.rate), Limit: n.limit, Burst: n.burst}), nl.TCA_TBF_RATE64: pack(n.rate)}.encode()
		all[nl.TCA_STAB] = attributes{stabBase: pack(sizeSpec{Overhead: n.overhead})}.encode()
	case htb:
		all[nl.TCA_OPTIONS] = attributes{nl.TCA_HTB_INIT: pack(htbOptions{Version: htbVersion, RateToQuantum: 1, Default: n.fallback &^ n.id})}.encode()
	case fifo:
		all[nl.TCA_OPTIONS] = pack(n.limit)
	case class:
		options := classOptions{Rate: specOf(n.rate), Ceiling: specOf(unlimited), Burst: ticks(credit), CeilingBurst: ticks(credit), Quantum: n.quantum, Priority: n.priority}
		return attributes{nl.TCA_OPTIONS: attributes{nl.TCA_HTB_PARMS: pack(options), nl.TCA_HTB_RATE64: pack(n.rate), nl.TCA_HTB_CEIL64: pack(uint64(unlimited))}.encode()}
	}
	return all
}

func parse(m netlink.Message) found {
	const stabBase = 1
	header, all := unpack[tcMessage](m.Data), decode(m.Data[min(len(m.Data), nl.SizeofTcMsg):])
	n, options := node{kind: kind(unix.ByteSliceToString(all[nl.TCA_KIND])), id: header.Handle, parent: header.Parent}, decode(all[nl.TCA_OPTIONS])
	switch isClass := m.Header.Type == unix.RTM_NEWTCLASS; {
	case isClass && n.kind == htb:
		o := unpack[classOptions](options[nl.TCA_HTB_PARMS])
		n.kind, n.rate, n.quantum, n.priority = class, max(uint64(o.Rate.Rate), unpack[uint64](options[nl.TCA_HTB_RATE64])), o.Quantum, o.Priority
		if unpack[uint64](options[nl.TCA_HTB_CEIL64]) != unlimited {
			n.rate = 0 // so that it differs from any of ours
		}
	case n.kind == tbf:
		o := unpack[tbfOptions](options[nl.TCA_TBF_PARMS])
		n.rate, n.burst, n.limit = max(uint64(o.Rate.Rate), unpack[uint64](options[nl.TCA_TBF_RATE64])), o.Burst, o.Limit
		n.overhead = unpack[sizeSpec](decode(all[nl.TCA_STAB])[stabBase]).Overhead
	case n.kind == htb:
		n.fallback = n.id | unpack[htbOptions](options[nl.TCA_HTB_INIT]).Default
	case n.kind == fifo && n.parent != root:
		n.id, n.limit = 0, unpack[uint32](all[nl.TCA_OPTIONS])
	}
	statistics := decode(all[nl.TCA_STATS2])
	q := unpack[queueStatistics](statistics[nl.TCA_STATS_QUEUE])
	return found{n, int(header.Link), unpack[uint64](statistics[nl.TCA_STATS_BASIC]), uint64(q.Drops), uint64(q.Backlog)}
}

// tc is a connection to the kernel's traffic control.
type tc struct{ *netlink.Conn }

func dial() (tc, error) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	return tc{conn}, err
}

func (c tc) request(kind netlink.HeaderType, flags netlink.HeaderFlags, link int, n node, body []byte) ([]netlink.Message, error) {
	header := pack(tcMessage{Link: uint32(link), Handle: n.id, Parent: n.parent})
	return c.Execute(netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: append(header, body...)})
}

func (c tc) list(kind netlink.HeaderType, link int) (all []found, err error) {
	messages, err := c.request(kind, netlink.Dump, link, node{}, nil)
	if err != nil {
		return nil, fmt.Errorf("listing queues: %w", err)
	}
	for _, m := range messages {
		all = append(all, parse(m))
	}
	return all, nil
}

// qdiscs returns those of every interface, by its index.
func (c tc) qdiscs() (map[int]map[place]node, error) {
	list, err := c.list(unix.RTM_GETQDISC, 0)
	all := map[int]map[place]node{}
	for _, f := range list {
		if all[f.link] == nil {
			all[f.link] = map[place]node{}
		}
		all[f.link][f.place()] = f.node
	}
	return all, err
}

func (c tc) classes(link int) ([]found, error) {
	list, err := c.list(unix.RTM_GETTCLASS, link)
	return slices.DeleteFunc(list, func(f found) bool { return f.kind != class }), err
}

// set adds or changes a node. It takes the place of any qdisc but another's root.
func (c tc) set(link int, n node) error {
	kind, flags := netlink.HeaderType(unix.RTM_NEWQDISC), netlink.Acknowledge|netlink.Create
	if n.kind == class {
		kind = unix.RTM_NEWTCLASS
	} else if n.parent != root {
		flags |= netlink.Replace
	}
	_, err := c.request(kind, flags, link, n, n.attributes().encode())
	if errors.Is(err, unix.ENOENT) && n.kind != class {
		return fmt.Errorf("adding a %s qdisc: %w; load the modules sch_tbf and sch_htb", n.kind, err)
	} else if err != nil {
		return fmt.Errorf("setting a %s: %w", n.kind, err)
	}
	return nil
}

// remove takes all that is below the node with it.
func (c tc) remove(link int, n node) error {
	kind := netlink.HeaderType(unix.RTM_DELQDISC)
	if n.kind == class {
		kind = unix.RTM_DELTCLASS
	}
	if _, err := c.request(kind, netlink.Acknowledge, link, n, nil); err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("removing a %s: %w", n.kind, err)
	}
	return nil
}
