// Package ports is the kernel's side of a router's interior interfaces: their carriers,
// addresses and counters, and the neighbours that it cannot discover for itself.
package ports

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	rawnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/system"
)

const (
	// pollEvery is how often the counters are read.
	pollEvery = 2 * time.Second
	// pollPause keeps a burst of others' changes from having us list addresses for each.
	pollPause = 10 * time.Millisecond
)

// Device is an interface. The zero value is one that is missing.
type Device struct {
	Index, MTU int
	Carrier    bool
	MAC        [6]byte
	Address    netip.Addr // link-local
	// Load is in bits a second, and Drops in packets a second, of what it sends. Each moves only by a notable step.
	Load, Drops float64
}

// Watcher follows some interfaces, in the namespace in which it was opened.
type Watcher struct {
	names   []string
	handle  *netlink.Handle
	events  *rawnetlink.Conn
	changed func(name string, d Device)
	wake    chan struct{}
	samples map[string]sample

	// mu is held while changed is called, which keeps the calls in order.
	mu      sync.Mutex
	devices map[string]Device
	epoch   int // counts the events of our interfaces

	static staticNeighbours
}

// Open returns the interfaces as they are.
func Open(names []string) (w *Watcher, now map[string]Device, err error) {
	now = map[string]Device{}
	w = &Watcher{names: names, wake: make(chan struct{}, 1), samples: map[string]sample{}, devices: map[string]Device{}}
	w.changed = func(name string, d Device) { now[name] = d }
	if w.handle, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return nil, nil, fmt.Errorf("connecting to the kernel: %w", err)
	} else if w.events, err = rawnetlink.Dial(unix.NETLINK_ROUTE, &rawnetlink.Config{Groups: unix.RTMGRP_LINK | unix.RTMGRP_IPV6_IFADDR}); err != nil {
		w.handle.Close()
		return nil, nil, fmt.Errorf("watching the kernel: %w", err)
	} else if w.static.kernel, err = kernel.OpenNeighbours(); err != nil {
		w.handle.Close()
		return nil, nil, errors.Join(fmt.Errorf("connecting to the kernel: %w", err), w.events.Close())
	} else if err = w.poll(); err != nil {
		w.Close()
		return nil, nil, err
	}
	return w, now, nil
}

// Close releases the sockets.
func (w *Watcher) Close() {
	_ = w.events.Close()
	w.static.kernel.Close()
	w.handle.Close()
}

// Run tells of each change, and of each failure that it outlives, until the context ends.
func (w *Watcher) Run(ctx context.Context, changed func(name string, d Device), failed func(error)) error {
	w.changed = changed
	ctx, cancel := context.WithCancel(ctx)
	var polling sync.WaitGroup
	defer polling.Wait()
	defer cancel()
	polling.Go(func() {
		for ; loop.Sleep(ctx, pollPause); failed(errors.Join(w.poll(), w.static.reconcile())) {
			select {
			case <-w.wake:
			case <-time.After(pollEvery):
			case <-ctx.Done():
				return
			}
		}
	})
	err := kernel.Follow(ctx, w.events, func(events []rawnetlink.Message, _ bool) { // a poll makes up for lost ones
		for _, m := range events {
			if m.Header.Type == unix.RTM_NEWLINK || m.Header.Type == unix.RTM_DELLINK {
				w.note(m)
			}
		}
		loop.Signal(w.wake)
	})
	if err != nil {
		return fmt.Errorf("watching the kernel: %w", err)
	}
	return nil
}

// note takes a carrier from the event itself, since asking would wait for the kernel's lock.
func (w *Watcher) note(m rawnetlink.Message) {
	link, err := netlink.LinkDeserialize(nil, m.Data)
	if err != nil || m.Data[0] != unix.AF_UNSPEC || !slices.Contains(w.names, link.Attrs().Name) { // a bridge's news of its port has a family
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.epoch++
	if a := link.Attrs(); w.devices[a.Name].Index == a.Index {
		d := w.devices[a.Name]
		d.Carrier = hasCarrier(a) && m.Header.Type == unix.RTM_NEWLINK
		w.set(a.Name, d)
	}
}

func hasCarrier(a *netlink.LinkAttrs) bool {
	return a.RawFlags&unix.IFF_UP != 0 && a.RawFlags&unix.IFF_LOWER_UP != 0
}

func (w *Watcher) set(name string, d Device) {
	if w.devices[name] != d {
		w.devices[name] = d
		w.changed(name, d)
	}
}

func (w *Watcher) poll() error {
	w.mu.Lock()
	epoch := w.epoch
	w.mu.Unlock()
	addresses, err := kernel.Dump(func() ([]netlink.Addr, error) { return w.handle.AddrList(nil, netlink.FAMILY_V6) })
	if err != nil {
		return system.Explain(fmt.Errorf("listing addresses: %w", err))
	}
	found := map[string]Device{}
	for _, name := range w.names {
		link, err := w.handle.LinkByName(name)
		if errors.As(err, new(netlink.LinkNotFoundError)) {
			continue
		} else if err != nil {
			return fmt.Errorf("reading the interface %s: %w", name, err)
		}
		a := link.Attrs()
		d := Device{Index: a.Index, MTU: a.MTU, Carrier: hasCarrier(a)}
		copy(d.MAC[:], a.HardwareAddr)
		s := w.samples[name].next(time.Now(), countersOf(a))
		w.samples[name], d.Load, d.Drops = s, s.load, s.drops
		found[name] = d
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for i := 0; w.epoch == epoch && i < len(w.names); i++ { // otherwise an event is newer, and has asked for another poll
		d := found[w.names[i]]
		d.Address = linkLocal(addresses, d.Index, w.devices[w.names[i]].Address)
		w.set(w.names[i], d)
	}
	return nil
}

// linkLocal keeps the address in use while that is there, and otherwise takes the lowest.
func linkLocal(all []netlink.Addr, index int, current netip.Addr) (best netip.Addr) {
	for _, a := range all {
		address, _ := netip.AddrFromSlice(a.IP)
		if a.LinkIndex != index || !address.IsLinkLocalUnicast() || a.Flags&unix.IFA_F_TENTATIVE != 0 {
			continue
		}
		if address == current {
			return current
		} else if !best.IsValid() || address.Less(best) {
			best = address
		}
	}
	return best
}
