package doctor

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/kernel"
)

const tunnelAdvice = `ask your provider for IPv6; or join a border by a tunnel, which works over IPv4: run "nira tunnel invite" there, and "nira tunnel accept" here, and restart the agent`

func (e *exam) addresses(context.Context) {
	if e.isHost() {
		e.hostAddresses()
	}
	if e.border != nil {
		for _, device := range slices.Concat(e.borderDevices(), e.uplinkDevices()) {
			e.device(device, Warning)
		}
		e.advertisedRoutes()
	}
	if e.server != nil && !e.isRunning("nrls") {
		e.mayListen("listen", e.server.Listen)
	}
	if len(e.unread) > 0 {
		e.otherwise(Skipped, "a configuration cannot be read")
	}
	e.otherwise(OK, "the interfaces and addresses that are configured can be used")
}

func (e *exam) hostAddresses() {
	held, bordered := e.running["agent"].Addresses, e.agent != nil && e.agent.Interface != ""
	switch {
	case len(held) > 0:
		var prefixes []string
		for _, a := range held {
			prefixes = append(prefixes, a.Prefix.String()+" by "+a.Path.Join("/"))
		}
		e.note(OK, "", "the agent has %s", strings.Join(prefixes, ", "))
	case bordered && e.agent.Tunnel == nil && !e.device(string(e.agent.Interface), Problem):
	case !e.isRunning("agent"):
		if !bordered {
			e.uplinks()
		}
	case e.running["agent"].Problem == "":
		e.note(Problem, `see "nira status" here, and run "nira doctor" on the border`, "the agent has had no address from its border")
	case bordered:
		e.note(Problem, "run: sudo systemctl restart nira-agent", "the agent was started before it had a border")
	default:
		e.note(Problem, tunnelAdvice, "there is no IPv6 uplink that the agent can use")
	}
}

// uplinks looks for what an agent with no border needs.
func (e *exam) uplinks() {
	addresses, err := netlink.AddrList(nil, unix.AF_INET6)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		e.note(Skipped, "", "they cannot be listed: %v", err)
		return
	}
	var working []netip.Prefix
	routed := defaultRoutes(unix.AF_INET6)
	for _, a := range addresses {
		held := kernel.PrefixOf(a.IPNet)
		addr, prefix := held.Addr(), held.Masked()
		device, err := net.InterfaceByIndex(a.LinkIndex)
		if err != nil || device.Flags&net.FlagLoopback != 0 || !addressing.Global().Contains(addr) || identity.Space().Contains(addr) ||
			a.Flags&(unix.IFA_F_DEPRECATED|unix.IFA_F_DADFAILED) != 0 || slices.Contains(working, prefix) {
			continue
		}
		described := e.described(device.Name, addr)
		switch {
		case described.Ignore:
		case device.Flags&net.FlagRunning == 0:
			e.note(Warning, "check its cable, or its radio", "%s has %s, but no carrier", device.Name, prefix)
		case !hasRoom(prefix, a.LinkIndex):
			e.note(Warning, "ask its provider for a /64", "%s has %s, which has no room for the agent's addresses", device.Name, prefix)
		case !described.Router.IsValid() && !slices.ContainsFunc(routed, func(r netlink.Route) bool { return r.LinkIndex == a.LinkIndex }):
			e.note(Warning, "if it is an uplink, let it take router advertisements, or give it a default route", "%s has %s, but no router", device.Name, prefix)
		default:
			e.note(OK, "", "%s is an uplink, with %s", device.Name, prefix)
			working = append(working, prefix)
		}
	}
	if len(working) == 0 {
		e.note(Problem, tunnelAdvice, "there is no IPv6 uplink")
	}
}

// hasRoom takes a lone address, such as DHCPv6 gives, to be in the prefix of its link.
func hasRoom(prefix netip.Prefix, link int) bool {
	const longest = 96
	if !prefix.IsSingleIP() {
		return prefix.Bits() <= longest
	}
	routes, _ := netlink.RouteListFiltered(unix.AF_INET6, &netlink.Route{LinkIndex: link}, netlink.RT_FILTER_OIF) // none is the finding
	return slices.ContainsFunc(routes, func(r netlink.Route) bool {
		if r.Dst == nil || r.Gw != nil {
			return false
		}
		bits, _ := r.Dst.Mask.Size()
		return bits >= 64 && bits <= longest && r.Dst.Contains(prefix.Addr().AsSlice())
	})
}

// described returns what the agent's configuration says of an address.
func (e *exam) described(device string, addr netip.Addr) config.Uplink {
	for i := 0; e.agent != nil && i < len(e.agent.Uplinks); i++ {
		if u := e.agent.Uplinks[i]; (u.Interface == "" || string(u.Interface) == device) && (!u.Prefix.IsValid() || u.Prefix.Contains(addr)) {
			return u
		}
	}
	return config.Uplink{}
}

// defaultRoutes has one for each next hop, from every table.
func defaultRoutes(family int) (routes []netlink.Route) {
	_ = netlink.RouteListFilteredIter(family, &netlink.Route{}, netlink.RT_FILTER_TABLE, func(r netlink.Route) bool { // none is the finding
		if r.Type != unix.RTN_UNICAST || r.Dst != nil && !r.Dst.IP.IsUnspecified() {
			return true
		}
		routes = append(routes, r)
		for _, hop := range r.MultiPath {
			r.LinkIndex = hop.LinkIndex
			routes = append(routes, r)
		}
		return true
	})
	return routes
}

// borderDevices leaves out tunnels, which the daemon makes.
func (e *exam) borderDevices() (names []string) {
	add := func(links ...config.Link) {
		for _, l := range links {
			if l.Interface != "" && !strings.HasPrefix(string(l.Interface), "nira") {
				names = append(names, string(l.Interface))
			}
		}
	}
	add(config.Link{Interface: e.border.LAN})
	for _, n := range e.border.Neighbours {
		add(n.Links()...)
	}
	for i := 0; e.border.Core != nil && i < len(e.border.Core.Neighbours); i++ {
		add(e.border.Core.Neighbours[i].Links()...)
	}
	return names
}

func (e *exam) uplinkDevices() (names []string) {
	for _, u := range e.border.Uplinks {
		if !slices.Contains(names, string(u.Interface)) {
			names = append(names, string(u.Interface))
		}
	}
	return names
}

// device reports whether TIPP can use an interface. The state is that of a missing carrier.
func (e *exam) device(name string, state State) bool {
	const leastMTU = 1280
	link, err := netlink.LinkByName(name)
	if err != nil {
		e.note(Problem, `correct the configuration, with a name that "ip link" lists`, "there is no interface %s", name)
		return false
	}
	addresses, _ := netlink.AddrList(link, unix.AF_INET6) // none is the finding
	switch a := link.Attrs(); {
	case a.RawFlags&unix.IFF_UP == 0:
		e.note(Problem, "run: sudo ip link set "+name+" up", "%s is turned off", name)
	case a.MTU < leastMTU:
		e.note(Problem, "raise it to 1280 or more", "the MTU of %s is %d, too small for IPv6", name, a.MTU)
	case a.RawFlags&unix.IFF_LOWER_UP == 0:
		e.note(state, "check its cable, and the far end", "%s has no carrier", name)
	case !slices.ContainsFunc(addresses, func(a netlink.Addr) bool { return a.IP.IsLinkLocalUnicast() && a.Flags&unix.IFA_F_DADFAILED == 0 }):
		e.note(Problem, "give it one that no neighbour has, as by: sudo ip address add fe80::1/64 dev "+name, "%s has no link-local address", name)
	default:
		return true
	}
	return false
}

// advertisedRoutes warns of what a border would lose, since a kernel that forwards heeds routers only under accept_ra=2.
// The border sets that itself on its uplinks.
func (e *exam) advertisedRoutes() {
	for _, r := range defaultRoutes(unix.AF_INET6) {
		device, err := net.InterfaceByIndex(r.LinkIndex)
		if err != nil || r.Protocol != unix.RTPROT_RA || slices.Contains(e.uplinkDevices(), device.Name) {
			continue
		} else if mode, _ := os.ReadFile("/proc/sys/net/ipv6/conf/" + device.Name + "/accept_ra"); string(mode) == "1\n" {
			e.note(Warning, "run: sudo sysctl net/ipv6/conf/"+device.Name+"/accept_ra=2", "%s will lose its default route when the border turns forwarding on", device.Name)
		}
	}
}

// mayListen tries the addresses of a key of the configuration, and lets them go at once.
func (e *exam) mayListen(key string, addresses []config.Server) {
	for _, address := range addresses {
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(address.AddrPort))
		switch {
		case err == nil:
			_ = conn.Close()
		case errors.Is(err, unix.EADDRINUSE):
			e.note(Problem, `stop the program that "sudo ss -lunp" shows there, or give `+key+" another address", "another program has %s", address)
		case errors.Is(err, unix.EADDRNOTAVAIL):
			e.note(Problem, "add it to an interface, or correct "+key, "%s is not this machine's address", address.Addr())
		}
	}
}
