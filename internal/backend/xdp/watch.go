package xdp

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/mdlayher/genetlink"
	rawnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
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
	devices *genetlink.Conn
	family  genetlink.Family
	routing *rawnetlink.Conn
}

// startWatch is called with the lock held, and calls changed with it held.
func startWatch(lock sync.Locker, changed func(index int)) (w *watch, err error) {
	w = &watch{lock: lock, changed: changed}
	if w.routing, err = rawnetlink.Dial(unix.NETLINK_ROUTE, &rawnetlink.Config{Groups: unix.RTMGRP_NEIGH}); err != nil {
		return nil, err
	} else if w.devices, err = genetlink.Dial(nil); err != nil {
		return nil, errors.Join(err, w.routing.Close())
	}
	if w.family, err = w.devices.GetFamily("netdev"); err == nil && len(w.family.Groups) > 0 {
		err = errors.Join(w.devices.JoinGroup(w.family.Groups[0].ID), w.list())
	}
	if err != nil {
		w.stop()
		return nil, fmt.Errorf("the kernel does not say which drivers have XDP, as Linux 6.3 and later do: %w", err)
	}
	go w.follow(func() (func(), error) {
		messages, err := w.routing.Receive()
		return func() { w.noteNeighbours(messages) }, err
	})
	go w.follow(func() (func(), error) {
		messages, _, err := w.devices.Receive()
		return func() { w.noteDevices(messages) }, err
	})
	return w, nil
}

func (w *watch) stop() {
	w.changed = func(int) {}
	_, _ = w.routing.Close(), w.devices.Close()
}

func (w *watch) follow(receive func() (note func(), err error)) {
	for {
		note, err := receive()
		if errors.Is(err, unix.ENOBUFS) { // news was lost
			note = func() { _ = w.list() } // without which the kernel forwards
		} else if err != nil {
			return
		}
		w.lock.Lock()
		note()
		w.lock.Unlock()
	}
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
	w.noteDevices(devices)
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

func (w *watch) noteDevices(messages []genetlink.Message) {
	for _, m := range messages {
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
}
