package e2e

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
)

var (
	clients   = []string{"c1", "c2", "c3", "c4"}
	servers   = []string{"s1", "s2", "s3", "s4"}
	soakHosts = slices.Concat(clients, servers, []string{tunnelled, roamer, agentless})
)

// These clients are each at a site of another kind.
const tunnelled, roamer, agentless = "far", "laptop", "desk"

// atlas is a soak's topology: a Core, regional domains, and networks with two providers each.
// R2 has an interior, and R1 offers transit.
type atlas struct {
	core, regions, networks []string
	providers               map[string][]string
	peer, home              map[string]string
	links                   [][2]string
	// described are the entries of links.
	described []string
}

func drawAtlas(random *rand.Rand, domains int) *atlas {
	a := &atlas{providers: map[string][]string{}, peer: map[string]string{}, home: map[string]string{}}
	names := func(initial string, count int) (all []string) {
		for i := range count {
			all = append(all, fmt.Sprint(initial, i+1))
		}
		return all
	}
	a.core, a.regions = names("B", min(4, domains/7)), names("R", max(4, domains/4+1))
	a.networks = names("N", domains-len(a.core)-len(a.regions))
	join := func(x, y string) {
		a.links = append(a.links, [2]string{x, y})
		if kinds := []string{"rate: 50mbit", "mtu: 1400", "delay: 2ms", "cost: 5"}; random.IntN(3) == 0 {
			a.described = append(a.described, fmt.Sprintf("{between: [%s, %s], %s}", x, y, kinds[random.IntN(len(kinds))]))
		}
	}
	buy := func(customers, from []string) {
		for _, customer := range customers {
			for _, i := range random.Perm(len(from))[:2] {
				a.providers[customer] = append(a.providers[customer], from[i])
				join(customer, from[i])
			}
		}
	}
	buy(a.regions, a.core)
	homes := random.Perm(len(a.networks))
	for i, host := range soakHosts {
		a.home[host] = a.networks[homes[i]]
	}
	for _, network := range a.networks {
		if network == a.home[tunnelled] {
			buy([]string{network}, withoutR2(a.regions))
		} else {
			buy([]string{network}, a.regions)
		}
	}
	for i, b := range a.core {
		for _, other := range a.core[:i] {
			a.links = append(a.links, [2]string{other, b})
		}
	}
	for i := 1; i+1 < len(a.regions); i += 2 {
		a.peer[a.regions[i]] = a.regions[i+1]
		join(a.regions[i], a.regions[i+1])
	}
	return a
}

func withoutR2(domains []string) []string {
	return slices.DeleteFunc(slices.Clone(domains), func(d string) bool { return d == "R2" })
}

// globalRoutes are those of every pair of two hosts' global addresses.
func (a *atlas) globalRoutes(from, to string) (routes [][]string) {
	chains := func(host string) (all [][]string) {
		for _, region := range a.providers[a.home[host]] {
			for _, top := range a.providers[region] {
				all = append(all, []string{a.home[host], region, top})
			}
		}
		return all
	}
	for _, up := range chains(from) {
		for _, down := range chains(to) {
			slices.Reverse(down)
			if turn := slices.IndexFunc(up, func(d string) bool { return slices.Contains(down, d) }); turn >= 0 {
				routes = append(routes, slices.Concat(up[:turn], down[slices.Index(down, up[turn]):]))
			} else {
				routes = append(routes, slices.Concat(up, down))
			}
		}
	}
	return routes
}

func (a *atlas) domains() []string { return slices.Concat(a.core, a.regions, a.networks) }

// daemons returns the nodes, with routers in place of R2.
func (a *atlas) daemons() []string {
	return slices.Concat(withoutR2(a.domains()), []string{"R2.a", "R2.b", "R2.c", "nrls1", "nrls2", tunnelled, roamer}, clients, servers)
}

func (a *atlas) topology() string {
	var text strings.Builder
	text.WriteString("forwarding: xdp\ndomains:\n")
	for i, d := range a.domains() {
		keys := fmt.Sprintf("providers: [%s], risk: %d", strings.Join(a.providers[d], ", "), i%5)
		switch {
		case slices.Contains(a.core, d):
			keys = "core: true"
		case d == "R1":
			keys += fmt.Sprintf(", transit: [[%s]]", strings.Join(a.providers[d], ", "))
		case d == "R2":
			keys += ", routers: {links: [[a, b], [b, c], [a, c]], borders: {" + a.routersOfR2() + "}}"
		}
		if a.peer[d] != "" {
			keys += ", peers: [" + a.peer[d] + "]"
		}
		fmt.Fprintf(&text, "  %s: {%s}\n", d, keys)
	}
	text.WriteString("hosts:\n")
	for _, host := range soakHosts {
		fmt.Fprintf(&text, "  %s: {domain: %s}\n", host, a.home[host])
	}
	text.WriteString("links:\n  - {between: [R2.a, R2.b], cost: 9}\n")
	for _, link := range a.described {
		fmt.Fprintf(&text, "  - %s\n", link)
	}
	return text.String()
}

func (a *atlas) routersOfR2() string {
	var borders []string
	for _, link := range a.links {
		if at := slices.Index(link[:], "R2"); at >= 0 {
			borders = append(borders, fmt.Sprintf("%s: %c", link[1-at], 'a'+len(borders)%3))
		}
	}
	return strings.Join(borders, ", ")
}
