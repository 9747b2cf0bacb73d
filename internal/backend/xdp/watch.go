package xdp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/mdlayher/genetlink"
	rawnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel"
)

// This file follows what the program needs to know to send a frame.

// Of the kernel's generic netlink family "netdev".
const (
	getDevice                         = 1
	indexAttribute, featuresAttribute = 1, 3
	sendsFrames                       = 1 << 2
)

type adjacency struct {
	index   int
	address netip.Addr
}

// watch is guarded by the lock that it is given.
type watch struct {
	macs map[adjacency][6]byte
	// sends has the interfaces that take frames from XDP. Any other would lose them.
	sends map[int]bool

	lock    sync.Locker
	changed func(index int)
	cancel  context.CancelFunc
	family  genetlink.Family
}

// startWatch is called with the lock held, and calls changed with it held.
func startWatch(lock sync.Locker, changed func(index int)) (*watch, error) {
	routing, err := rawnetlink.Dial(unix.NETLINK_ROUTE, &rawnetlink.Config{Groups: unix.RTMGRP_NEIGH})
	if err != nil {
		return nil, err
	}
	devices, err := rawnetlink.Dial(unix.NETLINK_GENERIC, nil)
	if err != nil {
		return nil, errors.Join(err, routing.Close())
	}
	w := &watch{lock: lock, changed: changed}
	if w.family, err = genetlink.NewConn(devices).GetFamily("netdev"); err == nil && len(w.family.Groups) > 0 {
		err = errors.Join(devices.JoinGroup(w.family.Groups[0].ID), w.list())
	}
	if err != nil {
		_, _ = routing.Close(), devices.Close()
		return nil, fmt.Errorf("the kernel does not say which drivers have XDP, as Linux 6.3 and later do: %w", err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	w.cancel = cancel
	go w.follow(ctx, routing, w.noteNeighbours)
	go w.follow(ctx, devices, w.noteDevices)
	return w, nil
}

func (w *watch) stop() {
	w.changed = func(int) {}
	w.cancel()
}

// follow closes the socket when it ends.
func (w *watch) follow(ctx context.Context, conn *rawnetlink.Conn, note func([]rawnetlink.Message)) {
	defer conn.Close()
	_ = kernel.Follow(ctx, conn, func(events []rawnetlink.Message, lost bool) {
		w.lock.Lock()
		defer w.lock.Unlock()
		if note(events); lost {
			_ = w.list() // without which the kernel forwards
		}
	})
}

func (w *watch) list() error {
	w.macs, w.sends = map[adjacency][6]byte{}, map[int]bool{}
	neighbours, err := netlink.NeighList(0, unix.AF_INET6)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return err
	}
	for _, n := range neighbours {
		w.noteNeighbour(n, true)
	}
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	devices, err := conn.Execute(genetlink.Message{Header: genetlink.Header{Command: getDevice, Version: w.family.Version}}, w.family.ID, rawnetlink.Request|rawnetlink.Dump)
	for _, m := range devices {
		w.noteDevice(m)
	}
	return err
}

func (w *watch) noteNeighbours(messages []rawnetlink.Message) {
	for _, m := range messages {
		if n, err := netlink.NeighDeserialize(m.Data); err == nil && n.Family == unix.AF_INET6 {
			w.noteNeighbour(*n, m.Header.Type == unix.RTM_NEWNEIGH)
		}
	}
}

func (w *watch) noteNeighbour(n netlink.Neigh, present bool) {
	address, _ := netip.AddrFromSlice(n.IP)
	if key := (adjacency{n.LinkIndex, address}); present && len(n.HardwareAddr) == 6 && address.IsLinkLocalUnicast() {
		w.macs[key] = [6]byte(n.HardwareAddr)
	} else {
		delete(w.macs, key)
	}
	w.changed(n.LinkIndex)
}

func (w *watch) noteDevices(events []rawnetlink.Message) {
	for _, event := range events {
		if m := (genetlink.Message{}); m.UnmarshalBinary(event.Data) == nil {
			w.noteDevice(m)
		}
	}
}

func (w *watch) noteDevice(m genetlink.Message) {
	attributes, err := rawnetlink.NewAttributeDecoder(m.Data)
	index, sends := 0, false
	for err == nil && attributes.Next() {
		switch attributes.Type() {
		case indexAttribute:
			index = int(attributes.Uint32())
		case featuresAttribute:
			sends = attributes.Uint64()&sendsFrames != 0
		}
	}
	w.sends[index] = sends
	w.changed(index)
}
