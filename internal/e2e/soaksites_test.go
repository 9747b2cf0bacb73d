package e2e

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/interior/sandbox/moduletest"
	"github.com/nira/nira/internal/stream"
)

// This file sets what a soak's topology file cannot.

var soakNameServers = []string{"3fff:1::53", "3fff:2::53"}

// guests are the clients at other kinds of site. Each talks to the server of its index.
var guests = []string{tunnelled, roamer, agentless}

// turnEverythingOn also starts the traffic.
func (s *soak) turnEverythingOn() {
	for _, host := range soakHosts { // so that what an idle peer holds has gone by the last check
		s.reconfigure(host, appending("peer_idle: 1m"))
	}
	s.interior = s.operator(moduletest.CostRisk)
	s.rollOut()
	s.rollOut() // a router keeps the one before, too
	s.digTunnels()
	s.makeUplinksOrdinary()
	s.startRouteServer()
	for i, server := range servers {
		if err := stream.Serve(s.t.Context(), s.ns(server)); err != nil {
			s.t.Fatal(err)
		}
		guest := []string{tunnelled, roamer, s.home[agentless], clients[0]}[i]
		s.on(server, fmt.Sprintf("nira expose %d --from %s,%s,%s", stream.Port, s.home[clients[i]], clients[(i+len(clients)-1)%len(clients)], guest))
		s.on(server, "nira expose --closed")
	}
	for i, mode := range modes {
		client := i % len(clients)
		s.addPair(clients[client], servers[(client+i/len(clients))%len(servers)], mode)
	}
	for i, client := range guests {
		s.addPair(client, servers[i], "")
	}
}

func (s *soak) sh(node, script string) {
	s.t.Helper()
	command := s.labCommand("exec " + node + " -- sh -ec")
	command.Args = append(command.Args, script)
	run(command).succeeds(s.t)
}

// digTunnels puts a plain and a protected tunnel in place of a domain's two links. Their wires carry them, over IPv4.
func (s *soak) digTunnels() {
	customer := s.home[tunnelled]
	for i, provider := range s.providers[customer] {
		for end, ends := range [][2]string{{provider, customer}, {customer, provider}} {
			entry := regexp.MustCompile(`- name: ` + ends[1] + `\n(  .*\n)*`)
			s.reload(ends[0], func(text string) string { return entry.ReplaceAllString(text, "") })
			s.on(ends[0], fmt.Sprintf("ip address add 198.18.%d.%d/24 dev %s", i, end+1, ends[1]))
		}
		invitation := s.on(provider, fmt.Sprintf("nira tunnel invite %s --address 198.18.%d.1 --protected=%t", customer, i, i == 1))
		s.on(customer, "nira tunnel accept "+invitation)
	}
}

// makeUplinksOrdinary has a host take its domain's advertised prefixes for uplinks, behind a stateful firewall.
func (s *soak) makeUplinksOrdinary() {
	s.keepToKernel(s.home[roamer])
	s.sh(s.home[roamer], "nft '"+statefulWall+"'")
	s.sh(roamer, "echo 1 >/proc/sys/net/ipv6/conf/eth0/accept_ra")
	s.reconfigure(roamer, func(text string) string {
		return regexp.MustCompile(`(?m)^(interface|border): .*\n`).ReplaceAllString(text, "")
	})
	s.reload(s.home[roamer], appending("advertise: true"))
	for _, server := range soakNameServers {
		s.until("the laptop has published its four uplinks", func() bool {
			return strings.Count(s.try(roamer, "dig +short @"+server+" SVCB _nira."+roamer+".nira.test").out, `"eth0`) == 4
		})
	}
}

// expireAdvertised does what 90 minutes would, since Linux keeps an address whose prefix is advertised as gone.
func (s *soak) expireAdvertised() {
	held := s.status(s.home[roamer]).Addresses
	for _, text := range regexp.MustCompile(`3fff:\S+`).FindAllString(s.on(roamer, "ip -6 address show dynamic"), -1) {
		if !slices.ContainsFunc(held, func(a api.Address) bool { return a.Prefix.Contains(netip.MustParsePrefix(text).Addr()) }) {
			s.on(roamer, "ip address del "+text+" dev eth0")
		}
	}
}

// officeLAN is the one prefix that a route server's hosts have.
const officeLAN = "fd00:de5c::"

// startRouteServer takes a host's agent away, and has its border choose for it.
func (s *soak) startRouteServer() {
	s.signal(agentless, syscall.SIGTERM)
	s.until("the agent has ended", func() bool { return s.pid(agentless) == 0 })
	s.sh(agentless, "nft flush ruleset; ip -6 route flush proto 179; ip address flush scope global; echo 1 >/proc/sys/net/ipv6/conf/eth0/accept_ra")
	s.reconfigure(s.home[agentless], appending(fmt.Sprintf(`route_server: {prefix: "%s/64", nrls: {zone: nira.test, servers: ["%s"]}}`, officeLAN, strings.Join(soakNameServers, `", "`))))
}

// askRouteServer looks a name up as a host with no agent does.
func (p *pair) askRouteServer() (netip.Addr, error) {
	resolver := net.Resolver{PreferGo: true, Dial: func(_ context.Context, network, _ string) (net.Conn, error) {
		return stream.Dial(p.ns(p.client), network, netip.MustParseAddr(officeLAN+"1"), 53)
	}}
	found, err := resolver.LookupNetIP(p.t.Context(), "ip6", p.server+".nira.test.")
	if err != nil {
		return netip.Addr{}, err
	}
	return found[0], nil
}

// keepToKernel takes a domain off XDP for good, since neither a tap nor a firewall sees what that forwards.
func (s *soak) keepToKernel(domain string) {
	s.reload(domain, strings.NewReplacer("forwarding: xdp", "forwarding: kernel").Replace)
	s.inKernel = append(s.inKernel, domain)
}

// needsDaemon returns what stops when a node's daemon is dead. Any other border forwards without it.
func (s *soak) needsDaemon(node string) []string {
	if s.home[node] != "" || node == s.home[tunnelled] || node == s.home[agentless] {
		return []string{node}
	} else if slices.Contains(s.providers[s.home[tunnelled]], node) {
		return []string{node, s.home[tunnelled]}
	}
	return nil
}
