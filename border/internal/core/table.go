package core

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	rawnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/loop"
)

func (s *Source) followTable(ctx context.Context) error {
	conn, err := rawnetlink.Dial(unix.NETLINK_ROUTE, &rawnetlink.Config{Groups: unix.RTMGRP_IPV6_ROUTE})
	if err != nil {
		return fmt.Errorf("watching the kernel's routes: %w", err)
	}
	defer conn.Close()
	return s.readOnChange(ctx, conn)
}

// readOnChange reads the table again after each change that a socket reports, but spends at most half its time so.
func (s *Source) readOnChange(ctx context.Context, conn *rawnetlink.Conn) error {
	table := uint32(s.current().KernelTable)
	ended := make(chan error, 1)
	go func() {
		ended <- kernel.Follow(ctx, conn, func(events []rawnetlink.Message, lost bool) {
			if lost || slices.ContainsFunc(events, func(m rawnetlink.Message) bool { return tableOf(m) == table }) {
				loop.Signal(s.wake)
			}
		})
	}()
	for {
		start := time.Now()
		if state, err := readTable(s.current()); err == nil {
			s.update(func(old *State) { *old = state })
		} else if loop.Signal(s.wake); !errors.Is(err, netlink.ErrDumpInterrupted) {
			s.log.Error("the Core's routes cannot be read; trying again", "table", table, "error", err)
			loop.Sleep(ctx, time.Second)
		}
		loop.Sleep(ctx, time.Since(start))
		select {
		case <-s.wake:
		case err := <-ended:
			if err != nil {
				return fmt.Errorf("watching the kernel's routes: %w", err)
			}
			return nil
		}
	}
}

func tableOf(m rawnetlink.Message) uint32 {
	attributes, _ := rawnetlink.UnmarshalAttributes(m.Data[min(len(m.Data), unix.SizeofRtMsg):]) // one that cannot be read names no table
	for _, a := range attributes {
		if a.Type == unix.RTA_TABLE && len(a.Data) == 4 {
			return binary.NativeEndian.Uint32(a.Data)
		}
	}
	return 0
}

// readTable takes the routes that leave by a Core neighbour's interface.
func readTable(plan Plan) (State, error) {
	state, neighbours := State{map[netip.Prefix]Route{}, map[config.Interface]Session{}}, map[int]config.CoreNeighbour{}
	for _, n := range plan.Neighbours {
		for _, l := range n.Links() {
			if device, err := net.InterfaceByName(string(l.Interface)); err == nil && plan.Carrier[l.Interface] {
				neighbours[device.Index], state.Sessions[l.Interface] = n, Session{Established: true, Complete: true}
			}
		}
	}
	routes, err := netlink.RouteListFiltered(unix.AF_INET6, &netlink.Route{Table: int(plan.KernelTable)}, netlink.RT_FILTER_TABLE)
	slices.SortStableFunc(routes, func(a, b netlink.Route) int { return b.Priority - a.Priority }) // the best is set last
	for _, r := range routes {
		if len(r.MultiPath) > 0 {
			r.LinkIndex = r.MultiPath[0].LinkIndex
		}
		prefix, _ := netip.ParsePrefix(r.Dst.String())
		covers := func(p netip.Prefix) bool { return addressing.Covers(p, prefix) }
		n, ok := neighbours[r.LinkIndex]
		if ok && r.Protocol != kernel.BorderProtocol && prefix.Bits() <= addressing.MaxPrefixBits && !covers(plan.Prefix) && slices.ContainsFunc(config.OrGlobal(n.Accept), covers) {
			state.Routes[prefix] = Route{Neighbour: n.Name}
		}
	}
	return state, err
}
