package doctor

import (
	"context"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/doctor/firewall"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/tipp"
)

const (
	bgpPort = 179
	// anyPort stands for the traffic of a border's customers.
	anyPort = 443
	// mostDevices bounds the work on a border with thousands of neighbours.
	mostDevices = 16
)

// packets lists what must pass.
func (e *exam) packets() (list []firewall.Packet) {
	add := func(devices []string, protocol uint8, port uint16, hooks ...firewall.Hook) {
		for _, device := range devices[:min(len(devices), mostDevices)] {
			for _, hook := range hooks {
				p := firewall.Packet{Hook: hook, Protocol: protocol, Port: port, In: device}
				if hook == firewall.Output {
					p.In, p.Out = "", device
				}
				list = append(list, p)
			}
		}
	}
	addIPv4 := func(protocol uint8, port uint16) {
		for _, r := range defaultRoutes(unix.AF_INET) {
			if device, err := net.InterfaceByIndex(r.LinkIndex); err == nil {
				list = append(list, firewall.Packet{IPv4: true, Hook: firewall.Input, In: device.Name, Protocol: protocol, Port: port})
			}
		}
	}
	if outside := e.outside(); e.isHost() {
		add(outside, unix.IPPROTO_TCP, exposure.AgentPort, firewall.Input, firewall.Output)
		add(outside, unix.IPPROTO_UDP, exposure.AgentPort, firewall.Input, firewall.Output)
	}
	if e.border != nil {
		devices := e.borderDevices()
		for _, t := range e.tunnels {
			if t.Interface != "" {
				devices = append(devices, string(t.Interface))
			}
		}
		if slices.ContainsFunc(e.tunnels, func(t api.Tunnel) bool { return len(t.Addresses) == 0 }) { // the other end dials
			add(e.outside(), unix.IPPROTO_UDP, uint16(e.border.Tunnels.Port), firewall.Input)
			addIPv4(unix.IPPROTO_UDP, uint16(e.border.Tunnels.Port))
		}
		add(devices, unix.IPPROTO_UDP, tipp.Port, firewall.Input, firewall.Output)
		for i := 0; e.border.Interior != nil && i < min(len(e.border.Interior.Interfaces), mostDevices); i++ {
			for _, port := range []uint16{interior.SessionPort, interior.BeaconPort} {
				add([]string{string(e.border.Interior.Interfaces[i].Name)}, unix.IPPROTO_UDP, port, firewall.Input, firewall.Output)
			}
		}
		forward := func(in, out string) {
			list = append(list, firewall.Packet{Hook: firewall.Forward, Protocol: unix.IPPROTO_TCP, Port: anyPort, In: in, Out: out})
		}
		for i := 0; len(devices) > 1 && i < min(len(devices), mostDevices); i++ {
			forward(devices[i], devices[(i+1)%len(devices)])
		}
		// A site may well refuse what comes the other way.
		for i, uplinks := 0, e.uplinkDevices(); len(devices) > 0 && i < len(uplinks); i++ {
			forward(devices[0], uplinks[i])
		}
		if e.border.RouteServer != nil || e.border.Advertise && len(e.border.Resolver.External) == 0 {
			add([]string{string(e.border.LAN)}, unix.IPPROTO_UDP, dnsPort, firewall.Input)
		}
		for i := 0; e.border.Core != nil && i < min(len(e.border.Core.Neighbours), mostDevices); i++ {
			add([]string{string(e.border.Core.Neighbours[i].Interface)}, unix.IPPROTO_TCP, bgpPort, firewall.Input, firewall.Output)
		}
	}
	for i := 0; e.server != nil && i < len(e.server.Listen); i++ {
		address := e.server.Listen[i]
		for _, protocol := range []uint8{unix.IPPROTO_UDP, unix.IPPROTO_TCP} {
			if address.Addr().Is6() && !address.Addr().IsLoopback() {
				add(e.outside(), protocol, address.Port(), firewall.Input)
			}
			if address.Addr().Is4() && !address.Addr().IsLoopback() || address.Addr().IsUnspecified() {
				addIPv4(protocol, address.Port())
			}
		}
	}
	return list
}

// outside lists the interfaces by which other machines reach this one.
func (e *exam) outside() (names []string) {
	if e.agent != nil && e.agent.Interface != "" {
		return []string{string(e.agent.Interface)}
	}
	for _, r := range defaultRoutes(unix.AF_INET6) {
		if device, err := net.InterfaceByIndex(r.LinkIndex); err == nil && !slices.Contains(names, device.Name) {
			names = append(names, device.Name)
		}
	}
	if len(names) == 0 {
		return []string{""}
	}
	return names
}

func (e *exam) firewall(ctx context.Context) {
	rules, err := firewall.Read()
	if err != nil {
		e.note(Skipped, "", "the rules cannot be read, which takes root: %v", err)
		return
	}
	told := map[string]bool{}
	for _, p := range e.packets() {
		if port := exposure.Port(p.Protocol, p.Port).String(); p.Hook == firewall.Input && !p.IPv4 && !told[port] && e.closes(ctx, port) {
			told[port] = true
			e.note(Problem, "run: sudo nira expose "+port, "the agent has closed this host, and no rule has %s, which another daemon here serves", port)
		}
		blocks, err := rules.Blocks(p)
		if err != nil {
			e.note(Skipped, "", "%v", err)
			return
		}
		for _, b := range blocks {
			if what, rule := describe(p); !told[b.Chain+what] {
				told[b.Chain+what] = true
				e.blocked(b, what, rule)
			}
		}
	}
	for _, family := range []string{"ip6", "ip"} {
		needed := family == "ip6" || slices.ContainsFunc(e.packets(), func(p firewall.Packet) bool { return p.IPv4 })
		if legacy, _ := os.ReadFile("/proc/thread-self/net/" + family + "_tables_names"); needed && slices.Contains(strings.Fields(string(legacy)), "filter") {
			e.note(Warning, "look for yourself: sudo "+family+"tables-legacy -S", "%stables-legacy is in use, and its rules are not examined", family)
		}
	}
	if len(e.unread) > 0 {
		e.otherwise(Skipped, "a configuration cannot be read")
	}
	e.otherwise(OK, "no rule of this machine's drops nira's packets")
}

// closes reports whether the agent refuses a port for want of a rule. One that has a rule is as its owner wants it.
func (e *exam) closes(ctx context.Context, port string) bool {
	if !e.isRunning("agent") {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	x, err := e.clients["agent"].Explain(ctx, addressing.Global().String(), port)
	return err == nil && x.Rule == nil && len(x.Routes) > 0 && !x.Passes
}

// describe returns a packet in words, and as nft matches it.
func describe(p firewall.Packet) (what, rule string) {
	if p.Hook == firewall.Forward {
		return "forwarded packets", fmt.Sprintf("iifname %s", p.In)
	}
	protocol := map[uint8]string{unix.IPPROTO_TCP: "tcp", unix.IPPROTO_UDP: "udp"}[p.Protocol]
	way := map[firewall.Hook]string{firewall.Input: "incoming", firewall.Output: "outgoing"}[p.Hook]
	return fmt.Sprintf("%s %s to port %d", way, strings.ToUpper(protocol), p.Port), fmt.Sprintf("%s dport %d", protocol, p.Port)
}

func (e *exam) blocked(b firewall.Block, what, rule string) {
	mend := fmt.Sprintf("allow that in whatever manages the firewall; or until its next reload: sudo nft insert rule %s %s accept", b.Chain, rule)
	if b.Certain {
		e.note(Problem, mend, "the chain %s drops %s", b.Chain, what)
	} else {
		e.note(Warning, mend, "the chain %s drops %s, unless one of its exceptions applies", b.Chain, what)
	}
}
