// Package activity tells which channels are sending and hearing. nftables keeps a
// counter for each direction of a channel, for a moment after its last packet, and
// logs a packet that finds the other direction's gone. That wakes us, and we read
// the counters while there are any. A channel that is busy both ways needs no
// watching: the log will tell when it stalls.
package activity

import (
	"context"
	"encoding/binary"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/delivery"
	"github.com/nira/nira/internal/icmp6"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/loop"
)

const (
	// Period is the time between two readings, and coastPeriod that while every
	// channel is flowing.
	Period, coastPeriod = 4 * time.Millisecond, 100 * time.Millisecond
	// Linger is how long the kernel keeps a counter after its last packet.
	Linger = 12 * time.Millisecond
	// A channel is flowing after so many readings in a row with packets both ways.
	flowingAfter = 3
	// Group is the nftables log group.
	Group = 6473
	// SentSet holds the outgoing counters, by identity and mark.
	SentSet = "sent"
	// HeardSet holds the incoming ones.
	HeardSet = "heard"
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
	// Flowing ones are busy both ways. Stalled ones were, and have now been
	// sending for about Linger with nothing heard.
	Flowing, Stalled []Channel
}

// Watcher follows one table.
type Watcher struct {
	identity netip.Addr
	log      *netlink.Conn
	counters *counters
	wake     chan struct{}

	mu     sync.Mutex
	logged map[Channel]directions // since the last reading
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
func Open(table string, identity netip.Addr) (w *Watcher, err error) {
	w = &Watcher{identity: identity, logged: map[Channel]directions{}, wake: make(chan struct{}, 1)}
	if w.counters, err = openCounters(table, [2]string{sent: SentSet, heard: HeardSet}); err != nil {
		return nil, err
	}
	if w.log, err = netlink.Dial(unix.NETLINK_NETFILTER, nil); err != nil {
		w.counters.close()
		return nil, err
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
func (w *Watcher) Close() {
	_ = w.log.Close()
	w.counters.close()
}

// Listen hands each logged packet to a function, and wakes Poll.
func (w *Watcher) Listen(ctx context.Context, each func(packet []byte, mark uint32)) error {
	loop.Signal(w.wake) // an earlier run's rules may be counting
	err := kernel.Follow(ctx, w.log, func(messages []netlink.Message, _ bool) {
		for _, m := range messages {
			mark, packet := find(m.Data[netfilterHeader:], loggedMark), find(m.Data[netfilterHeader:], loggedPayload)
			if p, ok := icmp6.ParsePacket(packet); ok && len(mark) == 4 {
				w.note(p, binary.BigEndian.Uint32(mark))
				each(packet, binary.BigEndian.Uint32(mark))
			}
		}
		loop.Signal(w.wake)
	})
	if err != nil {
		return fmt.Errorf("reading the nftables log group %d: %w; the kernel needs nfnetlink_log", Group, err)
	}
	return nil
}

// note keeps a logged packet as evidence, in case its counter has gone before we are run.
func (w *Watcher) note(p icmp6.Packet, mark uint32) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if p.Dst == w.identity {
		w.logged[Channel{p.Src, mark}] |= 1 << heard
	} else {
		w.logged[Channel{p.Dst, mark}] |= 1 << sent
	}
}

// Poll hands each reading that has news to a function, until the context ends.
func (w *Watcher) Poll(ctx context.Context, each func(Reading)) {
	tracker := tracker{}
	for ctx.Err() == nil {
		at := time.Now()
		w.mu.Lock()
		for channel, seen := range w.logged {
			tracker.get(channel).logged = seen
		}
		clear(w.logged)
		w.mu.Unlock()
		for _, direction := range []int{sent, heard} {
			w.counters.read(direction, func(channel Channel, _ []byte, count delivery.Count) {
				tracker.get(channel).now[direction] = count.Packets
			})
		}
		r := tracker.reading(at)
		if len(r.Sent)+len(r.Heard)+len(r.Flowing)+len(r.Stalled) > 0 {
			each(r)
		}
		var coasted <-chan time.Time
		switch {
		case len(r.Sent)+len(r.Heard)+len(r.Stalled) > 0:
			time.Sleep(time.Until(at.Add(Period)))
			continue
		case len(tracker) > len(r.Flowing): // counters that have stood still, and will soon go
			coasted = time.After(Linger - Period)
		case len(tracker) > 0:
			coasted = time.After(coastPeriod)
		}
		select {
		case <-w.wake:
		case <-coasted:
		case <-ctx.Done():
		}
	}
}
