package ports

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"sync"

	"github.com/vishvananda/netlink"

	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/loop"
)

// Neighbour is the far end of a one-way link, whose answers to neighbour discovery cannot come back.
type Neighbour struct {
	Index   int
	Address netip.Addr
	MAC     [6]byte
}

type staticNeighbours struct {
	mu   sync.Mutex
	want map[Neighbour]bool
	// clean means that the kernel is known to have none of ours. Only the poller uses it.
	clean bool
}

// SetNeighbours never blocks. Until its first call, what an earlier run left stays.
func (w *Watcher) SetNeighbours(want map[Neighbour]bool) {
	w.static.mu.Lock()
	defer w.static.mu.Unlock()
	if w.static.want == nil || !maps.Equal(want, w.static.want) {
		w.static.want = want
		loop.Signal(w.wake)
	}
}

// reconcile takes as ours the entries on our interfaces that are both permanent and marked as learned elsewhere.
func (w *Watcher) reconcile() error {
	w.static.mu.Lock()
	missing := maps.Clone(w.static.want)
	w.static.mu.Unlock()
	if missing == nil || len(missing) == 0 && w.static.clean {
		return nil
	}
	none, ours := len(missing) == 0, map[int]bool{}
	w.mu.Lock()
	for _, d := range w.devices {
		ours[d.Index] = true
	}
	w.mu.Unlock()
	have, err := w.handle.NeighList(0, netlink.FAMILY_V6)
	for _, entry := range have {
		if !ours[entry.LinkIndex] || entry.State != netlink.NUD_PERMANENT || entry.Flags&netlink.NTF_EXT_LEARNED == 0 {
			continue
		}
		n := Neighbour{Index: entry.LinkIndex}
		n.Address, _ = netip.AddrFromSlice(entry.IP)
		if copy(n.MAC[:], entry.HardwareAddr); !missing[n] {
			err = errors.Join(err, w.handle.NeighDel(&entry))
		}
		delete(missing, n)
	}
	for n := range missing {
		err = errors.Join(err, w.handle.NeighSet(&netlink.Neigh{
			LinkIndex: n.Index, Family: netlink.FAMILY_V6, State: netlink.NUD_PERMANENT, Flags: netlink.NTF_EXT_LEARNED, IP: n.Address.AsSlice(), HardwareAddr: n.MAC[:],
		}))
	}
	if w.static.clean = none && err == nil; err != nil {
		return kernel.Explain(fmt.Errorf("setting the neighbours of one-way links: %w", err))
	}
	return nil
}
