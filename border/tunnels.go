package border

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/border/internal/contracts"
	"github.com/nira/nira/border/internal/standin"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/backend"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/overlay"
	"github.com/nira/nira/internal/overlay/protect"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/tipp"
)

// This file makes each tunnel what a cable would be: a neighbour's link, or a host's way to the LAN.

const tunnelBucket, invitationBucket = "tunnels", "invitations"

type tunnelSide struct {
	node    *overlay.Node
	agreed  map[string]overlay.Agreement // by folded name
	invited map[string]invitation        // likewise
	standIn standin.StandIn
	// hosts has the key at the far end of each host's interface. Any goroutine may read it.
	hosts atomic.Pointer[map[string]keys.Public]
}

func (r *router) restoreTunnels() (err error) {
	if r.tunnels.agreed, err = store.Load[overlay.Agreement](r.db, tunnelBucket); err == nil {
		r.tunnels.invited, err = store.Load[invitation](r.db, invitationBucket)
	}
	return err
}

func (t *tunnelSide) close() {
	t.node.Close()
	t.standIn.Close()
}

// loadContracts gives tunnels their contracts, beside the neighbours of a configuration.
func (r *router) loadContracts(cfg *config.Border, agreed map[string]overlay.Agreement) ([]contracts.Contract, error) {
	all := *cfg
	all.Grace = r.lengthened(cfg.Grace)
	all.Neighbours = slices.Clone(cfg.Neighbours)
	configured := cfg.Names()
	for _, name := range slices.Sorted(maps.Keys(agreed)) {
		a := agreed[name]
		if configured[a.Name.Fold()] {
			return nil, fmt.Errorf(`%s is in %s, and has a tunnel too; take it out of the file, at least until "nira tunnel end %[1]s" has run`, a.Name, r.file)
		} else if a.Relationship != tipp.Host {
			all.Neighbours = append(all.Neighbours, config.Neighbour{
				Adjacency:    config.Adjacency{Name: a.Name, Interface: a.Interface, Address: a.Far()},
				Relationship: config.Relationship(a.Relationship), Key: a.Key, Cost: a.Cost, Tags: a.Tags,
			})
		}
	}
	return contracts.Load(r.db, &all, r.interior.others.Claims(), time.Now())
}

// changeTunnels stores a new set of them, and puts it in force.
func (r *router) changeTunnels(agreed map[string]overlay.Agreement, changes ...store.Change) error {
	if err := r.save(); err != nil {
		return err
	}
	// What fails here would stop the next start, so nothing is stored before it.
	stored, err := r.loadContracts(r.config, agreed)
	if err != nil {
		return err
	}
	// With the link gone, a grace period would serve nobody.
	stored = slices.DeleteFunc(stored, func(c contracts.Contract) bool {
		name := string(c.Name.Fold())
		ended := r.tunnels.agreed[name].Interface == config.Interface(c.Interface) && agreed[name].Interface == ""
		if ended {
			changes = append(changes, contracts.Forget(c.Name))
		}
		return ended
	})
	if err := r.db.Write(changes...); err != nil {
		return err
	}
	r.tunnels.agreed = agreed
	return r.adopt(r.config, stored)
}

// adoptTunnels makes and removes interfaces, and has the port open only while somebody may dial it.
func (r *router) adoptTunnels() {
	t, hosts, port := &r.tunnels, map[string]keys.Public{}, 0
	if len(r.openInvitations()) > 0 {
		port = r.config.Tunnels.Port
	}
	for _, a := range t.agreed {
		if a.Relationship == tipp.Host {
			hosts[string(a.Interface)] = a.Key
		}
		if !a.Dials() {
			port = r.config.Tunnels.Port
		}
	}
	t.hosts.Store(&hosts)
	r.note("tunnels", "not every tunnel can work", errors.Join(t.node.Set(slices.Collect(maps.Values(t.agreed))), t.node.Listen(port, r.redeem)))
}

// shareHierarchy has protected tunnels divide their flows by our prefixes.
func (r *router) shareHierarchy() {
	chains, own := r.speaker.Chains(), protect.Hierarchy{SlotBits: r.config.SlotBits}
	for _, c := range chains {
		own.Prefixes = append(own.Prefixes, c.Prefix)
	}
	for _, a := range r.tunnels.agreed {
		if a.LossLimit > 0 {
			r.tunnels.node.SetHierarchy(a.Key, own, r.prefixesKnownTo(a, chains))
		}
	}
}

// prefixesKnownTo leaves out those of the chains that TIPP hides from a tunnel's other end.
func (r *router) prefixesKnownTo(a overlay.Agreement, chains []tipp.Chain) (known []netip.Prefix) {
	status, _ := r.speaker.Neighbour(a.Name)
	for _, c := range chains {
		granted := slices.ContainsFunc(status.Granted, func(p netip.Prefix) bool { return addressing.Covers(c.Prefix, p) })
		if granted || a.Relationship == tipp.Host || upstreamOf(c.Segment).Is(a.Name) {
			known = append(known, c.Prefix)
		}
	}
	return known
}

// tunnelledHost returns the key of the host that an interface leads to, if it leads to one.
func (r *router) tunnelledHost(device string) (key keys.Public, ok bool) {
	if hosts := r.tunnels.hosts.Load(); hosts != nil {
		key, ok = (*hosts)[device]
	}
	return key, ok
}

// hasHosts reports whether an interface is one on which hosts may find us.
func (r *router) hasHosts(device string) bool {
	_, tunnelled := r.tunnelledHost(device)
	return tunnelled || device != "" && device == r.lan
}

// addTunnelPorts routes each tunnelled host's block to it, and answers for it on the LAN.
func (r *router) addTunnelPorts(ports *backend.Ports) {
	ports.Hosts = map[uint16]string{}
	for _, a := range r.tunnels.agreed {
		if block, bound := r.blocks.Of(a.Key); bound && a.Relationship == tipp.Host {
			ports.Hosts[block] = string(a.Interface)
		}
	}
	var away standin.Blocks
	for prefix, next := range r.tables.Downhill.All() {
		if next.Action == forwarder.Self {
			for block := range ports.Hosts {
				away = append(away, addressing.Address(prefix, block, 0))
			}
		}
	}
	r.note("stand-in", "hosts on the LAN cannot reach those on tunnels", r.tunnels.standIn.Set(r.kernel.Index(r.lan), away))
}
