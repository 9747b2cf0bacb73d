// Package activity reads the kernel's count of each channel's packets, but only
// while there are some. nftables keeps a counter for each channel that is in use,
// and logs the packet that finds none, which wakes us.
package activity

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/loop"
)

const (
	// Period is the time between two readings.
	Period = 4 * time.Millisecond
	// Linger is how long the kernel keeps a counter after its last packet.
	Linger = 40 * time.Millisecond
	// Group is the nftables log group.
	Group = 6473
	// SentSet and HeardSet hold the counters, by identity and mark.
	SentSet, HeardSet = "sent", "heard"
	// Snap is how much of a logged packet we get: enough for any SYN without data.
	Snap = 100
)

// Channel names a channel as the kernel does.
type Channel struct {
	Peer netip.Addr
	Mark uint32
}

// Reading lists the channels that have had packets since the last.
type Reading struct {
	At          time.Time
	Sent, Heard []Channel
}

// Watcher follows one table.
type Watcher struct {
	table    string
	log, nft *netlink.Conn
	wake     chan struct{}
}

// The parts of nfnetlink_log that we use.
const (
	logConfig                                = unix.NFNL_SUBSYS_ULOG<<8 | 1
	logCommand, logMode, logThreshold        = 1, 2, 5 // attributes of a configuration
	logBind, logCopyPacket                   = 1, 2
	loggedMark, loggedPayload                = 2, 9
	netfilterHeader, attributeHeader         = 4, 4
	attributeType                     uint16 = 1<<14 - 1
)

// Open binds the log group.
func Open(table string) (w *Watcher, err error) {
	w = &Watcher{table: table, wake: make(chan struct{}, 1)}
	if w.nft, err = netlink.Dial(unix.NETLINK_NETFILTER, nil); err != nil {
		return nil, err
	}
	if w.log, err = netlink.Dial(unix.NETLINK_NETFILTER, nil); err != nil {
		return nil, errors.Join(err, w.nft.Close())
	}
	attributes, _ := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: logCommand, Data: []byte{logBind}},
		{Type: logMode, Data: []byte{0, 0, 0, Snap, logCopyPacket, 0}},
		{Type: logThreshold, Data: []byte{0, 0, 0, 1}},
	})
	// An earlier run's rules may log a packet before the acknowledgement comes.
	request := netlink.Message{Header: netlink.Header{Type: logConfig, Flags: netlink.Request}, Data: append([]byte{unix.AF_UNSPEC, 0, Group >> 8, Group & 0xff}, attributes...)}
	if _, err := w.log.Send(request); err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}

// Close releases the sockets.
func (w *Watcher) Close() { _, _ = w.log.Close(), w.nft.Close() }

// Listen hands each logged packet to a function, and wakes Poll.
func (w *Watcher) Listen(ctx context.Context, each func(packet []byte, mark uint32)) error {
	defer context.AfterFunc(ctx, func() { _ = w.log.SetReadDeadline(time.Now()) })()
	for {
		loop.Signal(w.wake)
		messages, err := w.log.Receive()
		if ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return fmt.Errorf("reading the nftables log group %d: %w; the kernel needs nfnetlink_log", Group, err)
		}
		for _, m := range messages {
			if mark := find(m.Data[netfilterHeader:], loggedMark); len(mark) == 4 {
				each(find(m.Data[netfilterHeader:], loggedPayload), binary.BigEndian.Uint32(mark))
			}
		}
	}
}

// Poll hands each reading that has news to a function, until the context ends.
func (w *Watcher) Poll(ctx context.Context, each func(Reading)) {
	sent, heard := counters{set: SentSet}, counters{set: HeardSet}
	for {
		select {
		case <-w.wake:
		case <-ctx.Done():
			return
		}
		// A packet is logged just before it is counted, so look at least twice.
		for round := 0; ctx.Err() == nil && (round < 2 || len(sent.last)+len(heard.last) > 0); round++ {
			r := Reading{At: time.Now(), Sent: w.read(&sent), Heard: w.read(&heard)}
			if len(r.Sent)+len(r.Heard) > 0 {
				each(r)
			}
			time.Sleep(time.Until(r.At.Add(Period)))
		}
	}
}

type counters struct {
	set         string
	last, spare map[Channel]uint64
}

// read returns the channels whose counters have changed. While something has
// removed our table, there are none.
func (w *Watcher) read(c *counters) (changed []Channel) {
	query, _ := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: unix.NFTA_SET_ELEM_LIST_TABLE, Data: []byte(w.table + "\x00")}, {Type: unix.NFTA_SET_ELEM_LIST_SET, Data: []byte(c.set + "\x00")},
	})
	messages, _ := w.nft.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_GETSETELEM, Flags: netlink.Request | netlink.Dump},
		Data:   append([]byte{unix.NFPROTO_IPV6, 0, 0, 0}, query...),
	})
	if c.spare == nil {
		c.spare = map[Channel]uint64{}
	}
	for _, m := range messages {
		for _, element := range attributes(find(m.Data[netfilterHeader:], unix.NFTA_SET_ELEM_LIST_ELEMENTS)) {
			key := find(element, unix.NFTA_SET_ELEM_KEY, unix.NFTA_DATA_VALUE)
			packets := find(element, unix.NFTA_SET_ELEM_EXPR, unix.NFTA_EXPR_DATA, unix.NFTA_COUNTER_PACKETS)
			if len(key) == 20 && len(packets) == 8 {
				channel := Channel{netip.AddrFrom16([16]byte(key)), binary.NativeEndian.Uint32(key[16:])}
				if c.spare[channel] = binary.BigEndian.Uint64(packets); c.spare[channel] != c.last[channel] {
					changed = append(changed, channel)
				}
			}
		}
	}
	clear(c.last)
	c.last, c.spare = c.spare, c.last
	return changed
}

// attributes walks netlink attributes. The library's decoder copies each, which
// at 250 readings a second would be most of the agent's work.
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
