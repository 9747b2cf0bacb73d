// Package clean removes what the daemons have left in a network namespace. It knows that by
// their marks, so it needs none of their files, and touches nothing else.
package clean

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/cgroup"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/system"
	"github.com/nira/nira/internal/valley"
)

// The marks, beside the route protocols.
const (
	firstMetric, lastMetric = 6472, 6499
	// A policy rule has its priority, and its table, in this range.
	firstTable, lastTable = 6472, 6999

	// qdiscHandle is that of the TBF at the root of a shared link.
	qdiscHandle = 0x6472 << 16

	tablePrefix, devicePrefix, programName = "nira_", "nira", "nira_forward"
)

// Item is something of ours.
type Item struct {
	// Kind is xdp, qdisc, table, rule, route, address, neighbour, device or resolver.
	Kind string `json:"kind"`
	Name string `json:"name"`

	remove func() error
}

// Result lists what was removed, or would be.
type Result struct {
	Removed []Item `json:"removed"`
	DryRun  bool   `json:"dry_run,omitempty"`
}

// Run refuses while a daemon is running, which would put everything back. It goes on past
// what it cannot remove. The agent's configuration, which need not exist, names its resolver.
func Run(agentFile string, dryRun bool) (Result, error) {
	result := Result{[]Item{}, dryRun}
	items, err := find(agentFile)
	if err != nil {
		return result, system.Explain(err)
	}
	for _, item := range items {
		if !dryRun {
			if failure := item.remove(); failure != nil {
				err = errors.Join(err, system.Explain(fmt.Errorf("removing the %s %s: %w", item.Kind, item.Name, failure)))
				continue
			}
		}
		result.Removed = append(result.Removed, item)
	}
	if !dryRun {
		cgroup.Sweep()
	}
	return result, err
}

// find lists what refers to a thing ahead of the thing.
func find(agentFile string) (all []Item, err error) {
	links, err := kernel.Dump(netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("listing interfaces: %w", err)
	}
	own, err := devices(links)
	if err != nil {
		return nil, err
	}
	for _, list := range []func() ([]Item, error){
		func() ([]Item, error) { return resolver(agentFile, own) },
		func() ([]Item, error) { return programs(links) },
		func() ([]Item, error) { return qdiscs(links) },
		tables, routing, neighbours,
	} {
		items, err := list()
		if err != nil {
			return nil, err
		}
		all = append(all, items...)
	}
	return append(all, own...), nil
}

func devices(links []netlink.Link) (items []Item, err error) {
	for _, link := range links {
		if a := link.Attrs(); link.Type() == "veth" && a.Name == valley.SwapIn { // its far end and its program go with it
			items = append(items, Item{"device", a.Name, func() error { return netlink.LinkDel(link) }})
			continue
		} else if link.Type() != "tuntap" || !strings.HasPrefix(a.Name, devicePrefix) {
			continue
		} else if a.RawFlags&unix.IFF_LOWER_UP != 0 { // it has a carrier while a process has it open
			return nil, fmt.Errorf("a daemon is running, with the device %s; stop it first, as by: systemctl stop nira-agent nira-border", a.Name)
		}
		items = append(items, Item{"device", link.Attrs().Name, func() error { return netlink.LinkDel(link) }})
	}
	return items, nil
}

func programs(links []netlink.Link) (items []Item, err error) {
	for _, link := range links {
		a := link.Attrs()
		if a.Xdp == nil || a.Xdp.ProgId == 0 {
			continue
		}
		name, err := nameOf(ebpf.ProgramID(a.Xdp.ProgId))
		if err != nil {
			return nil, fmt.Errorf("reading the XDP program of %s: %w", a.Name, err)
		} else if name == programName {
			mode := map[uint32]int{nl.XDP_ATTACHED_DRV: unix.XDP_FLAGS_DRV_MODE, nl.XDP_ATTACHED_SKB: unix.XDP_FLAGS_SKB_MODE}[a.Xdp.AttachMode]
			items = append(items, Item{"xdp", name + " on " + a.Name, func() error { return netlink.LinkSetXdpFdWithFlags(link, -1, mode) }})
		}
	}
	return items, nil
}

func nameOf(id ebpf.ProgramID) (string, error) {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return "", err
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		return "", err
	}
	return info.Name, nil
}

func qdiscs(links []netlink.Link) (items []Item, err error) {
	list, err := kernel.Dump(func() ([]netlink.Qdisc, error) { return netlink.QdiscList(nil) })
	if err != nil {
		return nil, fmt.Errorf("listing qdiscs: %w", err)
	}
	for _, qdisc := range list {
		a := qdisc.Attrs()
		if a.Handle != qdiscHandle || a.Parent != netlink.HANDLE_ROOT || qdisc.Type() != "tbf" {
			continue
		} else if at := slices.IndexFunc(links, func(l netlink.Link) bool { return l.Attrs().Index == a.LinkIndex }); at >= 0 {
			items = append(items, Item{"qdisc", "6472: on " + links[at].Attrs().Name, func() error { return netlink.QdiscDel(qdisc) }})
		}
	}
	return items, nil
}

func tables() (items []Item, err error) {
	var conn nftables.Conn
	list, err := conn.ListTables()
	if errors.Is(err, unix.EPROTONOSUPPORT) { // a kernel without nftables has none of ours
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("listing nftables: %w", err)
	}
	for _, table := range list {
		if strings.HasPrefix(table.Name, tablePrefix) {
			items = append(items, Item{"table", table.Name, func() error { conn.DelTable(table); return conn.Flush() }})
		}
	}
	return items, nil
}
