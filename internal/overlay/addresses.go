package overlay

import (
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/identity"
)

// PublicAddresses returns the lasting ones at which the Internet may reach this machine, but for
// some that nira has given it. The two IP versions take turns, IPv6 first.
func PublicAddresses(ours func(netip.Addr) bool) (endpoints []config.Endpoint) {
	const unfit = unix.IFA_F_TEMPORARY | unix.IFA_F_DEPRECATED | unix.IFA_F_DADFAILED
	carrierNAT := netip.MustParsePrefix("100.64.0.0/10")
	all, _ := netlink.AddrList(nil, netlink.FAMILY_ALL) // the caller explains an empty list
	var versions [2][]config.Endpoint
	for _, a := range all {
		addr, _ := netip.AddrFromSlice(a.IP)
		if addr = addr.Unmap(); !addr.IsGlobalUnicast() || addr.IsPrivate() || carrierNAT.Contains(addr) || identity.Space().Contains(addr) || a.Flags&unfit != 0 || ours(addr) {
			continue
		}
		version := &versions[0]
		if addr.Is4() {
			version = &versions[1]
		}
		if e := config.Endpoint(addr.String()); !slices.Contains(*version, e) {
			*version = append(*version, e)
		}
	}
	for i := range config.MaxEndpoints / 2 {
		for _, version := range versions {
			if i < len(version) {
				endpoints = append(endpoints, version[i])
			}
		}
	}
	return endpoints
}
