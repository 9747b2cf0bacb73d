// Package kernel keeps a daemon's routes, addresses and nftables table as the
// daemon wants them. It compares what should be there with what is, applies
// the difference, and touches nothing that lacks the daemon's mark. So it
// adopts what an earlier run left.
package kernel

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel/nft"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/system"
)

// retryAfter is the pause after a change that the kernel refused.
const retryAfter = time.Second

// State is all that a daemon wants of the kernel.
type State struct {
	Addresses []Address
	Routes    []Route
	// Tables are the routes that have a Table. They and Rules need Mark.Rules.
	Tables []Route
	Rules  []Rule
	Filter nft.Table
	// RoutesFirst keeps routes from waiting for a change to a filter that is in place.
	RoutesFirst bool
}

// Keeper reconciles. Watch runs in its own goroutine, and one other goroutine
// calls the rest.
type Keeper struct {
	mark Mark
	log  *slog.Logger

	routing  *netlink.Conn
	filter   *nftables.Conn
	watchers []*netlink.Conn
	// solicited is only a guest's, whose addresses are used as soon as they are added.
	solicited *solicited

	changed                                   chan struct{}
	linksStale, routingTouched, filterTouched atomic.Bool

	tcLink    atomic.Uint32
	tcTouched atomic.Bool

	mu         sync.Mutex
	linkEvents []linkEvent

	links   map[string]Link
	applied *State // nil until an Apply has succeeded
}

// Open connects to the kernel of the calling process's namespace.
func Open(mark Mark, log *slog.Logger) (*Keeper, error) {
	k := &Keeper{mark: mark, log: log, changed: make(chan struct{}, 1)}
	k.linksStale.Store(true)
	if err := k.dial(); err != nil {
		k.Close()
		return nil, system.Explain(fmt.Errorf("connecting to the kernel: %w", err))
	}
	return k, nil
}

func (k *Keeper) dial() (err error) {
	if k.routing, err = netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Strict: true}); err != nil {
		return err
	}
	for _, w := range []struct{ family, groups int }{
		{unix.NETLINK_ROUTE, unix.RTMGRP_LINK | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV6_ROUTE | 1<<(unix.RTNLGRP_IPV6_RULE-1)},
		{unix.NETLINK_NETFILTER, 1 << (unix.NFNLGRP_NFTABLES - 1)},
	} {
		conn, err := netlink.Dial(w.family, &netlink.Config{Groups: uint32(w.groups)})
		if err != nil {
			return err
		}
		k.watchers = append(k.watchers, conn)
	}
	if k.mark.Guest {
		if k.solicited, err = openSolicited(); err != nil {
			return err
		}
	}
	var port uint32
	if k.filter, port, err = nft.Dial(); err != nil {
		return err
	}
	return ignore(k.watchers[1], port)
}

// ignore keeps the events that one netlink port causes from a socket. Those of a large transaction would
// overflow it, and lost events make us replace the whole table.
func ignore(conn *netlink.Conn, port uint32) error {
	const portOffset = 12 // in a message's header
	program, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: portOffset, Size: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: binary.BigEndian.Uint32(binary.NativeEndian.AppendUint32(nil, port)), SkipFalse: 1},
		bpf.RetConstant{Val: 0},
		bpf.RetConstant{Val: math.MaxUint32},
	})
	if err != nil {
		return err
	}
	return conn.SetBPF(program)
}

// Close leaves the kernel's state in place, so that packets keep flowing.
func (k *Keeper) Close() {
	for _, conn := range append(k.watchers, k.routing) {
		if conn != nil {
			_ = conn.Close()
		}
	}
	if k.filter != nil {
		_ = k.filter.CloseLasting()
	}
	if k.solicited != nil {
		_, k.solicited = unix.Close(k.solicited.socket), nil
	}
}

// Changed signals that something else has changed the kernel's state, and that
// Apply is due again.
func (k *Keeper) Changed() <-chan struct{} { return k.changed }

func (k *Keeper) signal() { loop.Signal(k.changed) }

// Retry signals Changed a little later.
func (k *Keeper) Retry() { time.AfterFunc(retryAfter, k.signal) }

// Watch feeds Changed until the context ends.
func (k *Keeper) Watch(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		return k.watch(ctx, k.watchers[0], func(m netlink.Message) bool {
			if tc, followed := k.noteTC(m); tc {
				return followed
			} else if m.Header.Type == unix.RTM_NEWLINK || m.Header.Type == unix.RTM_DELLINK {
				k.noteLink(m)
			}
			// The kernel's own routes follow addresses, of which we hear anyway.
			protocol, route := RouteProtocol(m)
			foreign := m.Header.PID != k.routing.PID() && (!route || protocol == k.mark.Protocol)
			if m.Header.Type == unix.RTM_NEWRULE || m.Header.Type == unix.RTM_DELRULE {
				_, protocol = readRule(m)
				foreign = foreign && k.mark.Rules && protocol == k.mark.Protocol
			}
			if foreign {
				k.routingTouched.Store(true)
			}
			return foreign
		})
	})
	group.Go(func() error {
		return k.watch(ctx, k.watchers[1], func(m netlink.Message) bool {
			foreign := bytes.Contains(m.Data, []byte(k.mark.Table+"\x00"))
			if foreign {
				k.filterTouched.Store(true)
			}
			return foreign
		})
	})
	return group.Wait()
}

func (k *Keeper) watch(ctx context.Context, conn *netlink.Conn, matters func(netlink.Message) bool) error {
	err := Follow(ctx, conn, func(events []netlink.Message, lost bool) {
		if lost {
			k.linksStale.Store(true)
			k.routingTouched.Store(true)
			k.filterTouched.Store(true)
			k.tcTouched.Store(true)
			k.signal()
		}
		for _, m := range events {
			if matters(m) {
				k.signal()
			}
		}
	})
	if err != nil {
		return fmt.Errorf("watching the kernel: %w", err)
	}
	return nil
}

// Apply makes the kernel match want. It does all that it can, and after an
// error it signals Changed a little later.
func (k *Keeper) Apply(want State) error {
	previous := k.applied
	k.applied = nil
	touched := k.filterTouched.Swap(false)
	// Unless something else has been at work, the kernel has what we last gave it.
	trusted := !k.routingTouched.Swap(false) && previous != nil
	var have []Address
	var listErr error
	if trusted {
		have = previous.Addresses
	} else {
		have, listErr = k.addresses()
	}
	// An address must not outlast its filter. The kernel would reset a connection whose packet came to a bare locator.
	kept := stillWanted(have, want.Addresses)
	removed, removeErr := k.applyAddresses(have, kept)
	// The filter goes before what is new, so that no route is ever open without it.
	var filterErr error
	if touched || previous == nil {
		filterErr = nft.Replace(k.filter, k.mark.Table, want.Filter)
	} else if !want.RoutesFirst {
		filterErr = nft.Update(k.filter, k.mark.Table, previous.Filter, want.Filter)
	}
	added, addErr := k.applyAddresses(kept, want.Addresses)
	addresses := removed + added
	var known *State
	if trusted && addresses == 0 { // a route loses its source with the address
		known = previous
	}
	routes, routeErr := k.applyRouting(known, previous, &want)
	if !touched && previous != nil && want.RoutesFirst {
		filterErr = nft.Update(k.filter, k.mark.Table, previous.Filter, want.Filter)
	}
	if k.mark.Guest && (added > 0 || previous == nil) {
		if err := k.leaveRoom(want.Addresses); err != nil {
			k.log.Warn("an interface may take no new prefix; raise its max_addresses", "error", err)
		}
	}
	if err := errors.Join(filterErr, listErr, removeErr, addErr, routeErr); err != nil {
		k.Retry()
		return system.Explain(err)
	}
	if touched || addresses+routes > 0 && !trusted && previous != nil && same(want.Addresses, previous.Addresses) && same(want.Routes, previous.Routes) &&
		same(want.Tables, previous.Tables) && same(want.Rules, previous.Rules) {
		k.log.Warn("restored kernel state that something else had changed", "routes", routes, "addresses", addresses, "nftables", touched)
	}
	k.applied = &want
	return nil
}

// Counts gives a function each element of one of our counted sets, if that exists. Any goroutine may call it.
func (k *Keeper) Counts(set string, each func(key []byte, packets, bytes uint64)) error {
	return nft.Counts(&nftables.Conn{}, k.mark.Table, set, each)
}

func same[T comparable](a, b []T) bool { return maps.Equal(setOf(a), setOf(b)) }

func setOf[T comparable](list []T) map[T]bool {
	set := make(map[T]bool, len(list))
	for _, v := range list {
		set[v] = true
	}
	return set
}

// reconcile sets what is missing or different, then removes what has no place.
// It returns the number of changes.
func reconcile[T, Key comparable](have, want []T, key func(T) Key, set, remove func(T) error) (int, error) {
	if slices.Equal(have, want) {
		return 0, nil
	}
	present, wanted := make(map[Key]T, len(have)), make(map[Key]bool, len(want))
	for _, v := range slices.Backward(have) { // of two with one key, the first counts
		present[key(v)] = v
	}
	var results []error
	for _, v := range want {
		if k := key(v); !wanted[k] {
			if wanted[k] = true; present[k] != v {
				results = append(results, set(v))
			}
		}
	}
	for k, v := range present {
		if !wanted[k] {
			results = append(results, remove(v))
		}
	}
	if failed := slices.IndexFunc(results, func(err error) bool { return err != nil }); failed >= 0 {
		return len(results), results[failed]
	}
	return len(results), nil
}

// request sends one rtnetlink message: a fixed header, then attributes.
func (k *Keeper) request(kind netlink.HeaderType, flags netlink.HeaderFlags, header []byte, attributes *netlink.AttributeEncoder) ([]netlink.Message, error) {
	body, err := attributes.Encode()
	if err != nil {
		return nil, err
	}
	return k.routing.Execute(netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: append(header, body...)})
}
