package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/lab/wire"
)

// createNamespace makes a node's folder and namespace, with the settings that
// its interfaces will inherit.
func (l Lab) createNamespace(name addressing.Domain, sysctls map[string]string) error {
	if err := os.Mkdir(l.Path(name, ""), 0o755); err != nil {
		return err
	}
	if err := l.Namespace(name).Create(); err != nil {
		return err
	}
	return l.Namespace(name).Run(func() (err error) {
		for key, value := range sysctls {
			err = errors.Join(err, kernel.Sysctl(key, value))
		}
		return err
	})
}

func (n *node) sysctls() map[string]string {
	settings := map[string]string{
		// The lab gives each interface its link-local address, ready at once.
		"ipv6/conf/default/addr_gen_mode": "1", "ipv6/conf/default/accept_dad": "0", "ipv6/conf/all/accept_dad": "0", "ipv6/conf/default/accept_ra": "0",
		// A namespace may inherit the machine's settings.
		"ipv6/conf/default/disable_ipv6": "0", "ipv6/conf/lo/disable_ipv6": "0",
		// Otherwise one traceroute after another shows gaps.
		"ipv6/icmp/ratelimit": "0",
	}
	if n.Kind == api.KindDomain {
		settings["ipv6/conf/default/hop_limit"] = strconv.Itoa(wire.OwnHopLimit)
	}
	return settings
}

// build makes the namespaces, and cables them.
func (l Lab) build(p *plan) error {
	if err := l.createNamespace(wireFolder, map[string]string{"ipv6/conf/default/disable_ipv6": "1"}); err != nil {
		return err
	}
	for _, n := range p.Nodes {
		if err := l.createNamespace(n.Name, n.sysctls()); err != nil {
			return err
		}
	}
	for _, name := range p.switches {
		if err := l.createNamespace(name, map[string]string{"ipv6/conf/default/disable_ipv6": "1"}); err != nil {
			return err
		}
	}
	if err := l.Namespace(wireFolder).Run(func() error { return l.cable(p) }); err != nil {
		return err
	}
	if err := l.applyFaults(p, p.Links); err != nil {
		return err
	}
	for _, n := range p.Nodes {
		if err := l.Namespace(n.Name).Run(func() error { return p.configure(n) }); err != nil {
			return fmt.Errorf("setting up the interfaces of %s: %w", n.Name, err)
		}
	}
	for _, name := range p.switches {
		if err := l.Namespace(name).Run(func() error { return p.configureSwitch(name) }); err != nil {
			return fmt.Errorf("setting up the switch %s: %w", name, err)
		}
	}
	return nil
}

func (l Lab) cable(p *plan) error {
	var taps []*os.File
	defer func() { closeAll(taps) }()
	relay := []string{"lab", "relay"}
	for _, link := range p.Links {
		for i, e := range link.Ends {
			if err := link.Wire.Plug(i, string(l.Namespace(e.Node)), e.Interface); err != nil {
				return err
			} else if p.xdp {
				if err := link.Wire.ActAsCard(i); err != nil {
					return err
				}
			}
		}
		more, err := link.Wire.Shape()
		for _, tap := range more {
			taps, relay = append(taps, tap), append(relay, link.Wire.Delay.String())
		}
		if err != nil {
			return err
		}
	}
	if len(taps) == 0 {
		return nil
	}
	_, err := l.spawn(wireFolder, relay, taps)
	return err
}

func closeAll(files []*os.File) {
	for _, f := range files {
		_ = f.Close()
	}
}

// configure runs inside a node, and does what its operator would have done.
func (p *plan) configure(n *node) error {
	if err := bringUp("lo", netip.Addr{}); err != nil {
		return err
	}
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: lanInterface, HardwareAddr: lanMAC(), TxQLen: -1}, MulticastSnooping: new(false)}
	if p.hasLAN(n.Name) {
		if err := errors.Join(netlink.LinkAdd(bridge), bringUp(lanInterface, linkLocal(1))); err != nil {
			return err
		}
	}
	for l, i := range p.at(n.Name) {
		e := l.Ends[i]
		device, err := netlink.LinkByName(e.Interface)
		if err == nil && l.lan() && i == 0 {
			e.Address, err = netip.Addr{}, netlink.LinkSetMaster(device, bridge)
		}
		if err == nil && l.Wire.Loss > 0 { // so that a loss takes one packet, and not a train of them
			err = netlink.LinkSetGSOMaxSegs(device, 1)
		}
		if err == nil {
			err = bringUp(e.Interface, append([]netip.Addr{e.Address}, n.Addresses...)...)
		}
		if err == nil && len(n.Addresses) > 0 {
			err = netlink.RouteAdd(&netlink.Route{LinkIndex: device.Attrs().Index, Gw: linkLocal(1).AsSlice()})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// bringUp enables an interface, with those of the addresses that are set.
func bringUp(name string, addresses ...netip.Addr) error {
	device, err := netlink.LinkByName(name)
	if err == nil {
		err = netlink.LinkSetUp(device)
	}
	for _, addr := range addresses {
		if err == nil && addr.IsValid() {
			err = netlink.AddrAdd(device, &netlink.Addr{IPNet: &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(64, 128)}, Flags: unix.IFA_F_NODAD})
		}
	}
	return err
}
