package lab

import (
	"errors"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/goccy/go-yaml"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/internal/topology"
	"github.com/nira/nira/tipp"
)

// A node's files.
const (
	configFile = "config.yaml"
	keyFile    = "key.pem"
	tsigFile   = "tsig.key"
	zoneFile   = "zone"
	hintsFile  = "hints"
	logFile    = "log"
)

const (
	firstAS = 4_200_000_000 // for private use
	// maxHoldDown is short, since people cut a lab's links over and over.
	maxHoldDown = 3 * time.Second
)

// files writes what an operator would: keys, configurations and zones.
type files struct {
	Lab
	*plan
	topology  *topology.Topology
	prefixes  map[addressing.Domain]netip.Prefix
	customers map[addressing.Domain]addressing.Path
	keys      map[addressing.Domain]keys.Public
	tsig      map[config.Name]string // the hosts' and the domains' keys, by zone
	zoneKeys  map[config.Name]zoneKey
	err       error
}

func (l Lab) writeFiles(p *plan, t *topology.Topology) error {
	f := &files{Lab: l, plan: p, topology: t, prefixes: t.CorePrefixes(), customers: t.Customers(), keys: map[addressing.Domain]keys.Public{}, tsig: map[config.Name]string{}}
	for _, n := range p.Nodes {
		var err error
		name := domainOf(n.Name)
		if n.Kind == api.KindNRLS || !f.keys[name].IsZero() {
			continue
		} else if err = os.MkdirAll(l.Path(name, ""), 0o755); err != nil { // a domain's routers share a folder too
			return err
		} else if f.keys[name], err = keys.Create(l.Path(name, keyFile)); err != nil {
			return err
		}
	}
	f.writeZoneKeys()
	if !t.Keys.Pinned() {
		f.err = f.certify()
	}
	for _, d := range t.Domains {
		if d.Routers != nil {
			f.writeRouters(d)
			continue
		}
		b := f.border(d, d.Name)
		b.NRLS = f.domainName(d.Name)
		f.trustBorder(&b)
		f.writeConfig(d.Name, b)
	}
	for _, h := range t.Hosts {
		a := f.agent(h)
		f.trustAgent(&a, h.Domain)
		f.writeConfig(h.Name, a)
	}
	for _, n := range p.ofKind(api.KindNRLS) {
		f.writeNameServer(n)
	}
	for _, n := range p.Nodes {
		f.writeResolver(n)
	}
	return f.err
}

func ownFolder() config.Daemon { return config.Daemon{Data: ".", Socket: "sock"} }

func (f *files) write(name addressing.Domain, file, text string, mode os.FileMode) {
	if f.err == nil {
		f.err = os.WriteFile(f.Path(name, file), []byte(text), mode)
	}
}

func (f *files) writeConfig(name addressing.Domain, value any) {
	text, err := yaml.Marshal(value)
	f.err = errors.Join(f.err, err)
	f.write(name, configFile, string(text), 0o644)
}

func (f *files) as(core addressing.Domain) int64 {
	prefix := f.prefixes[core].Addr().As16()
	return firstAS + int64(prefix[2])<<8 + int64(prefix[3])
}

func (f *files) border(d topology.Domain, node addressing.Domain) config.Border {
	b := config.Border{
		Domain: d.Name, KeyFile: keyFile, Daemon: ownFolder(), SlotBits: addressing.SlotBits(len(f.customers[d.Name])),
		Budget: d.Budget, Tags: d.Tags, Risk: d.Risk, MaxHoldDown: maxHoldDown, Transit: d.Transit, Forwarding: f.topology.Forwarding,
	}
	if d.Core {
		b.Core = &config.Core{Prefix: f.prefixes[d.Name], AS: f.as(d.Name)}
	}
	for l, i := range f.at(node) {
		if l.interior() {
			continue
		}
		far := l.Ends[1-i]
		far.Node = domainOf(far.Node)
		adjacency := config.Adjacency{Name: far.Node, Interface: config.Interface(l.Ends[i].Interface), Address: far.Address}
		if !l.spec.Queue.Plain() {
			adjacency.Rate = l.spec.Rate
		}
		wires, _ := f.wires(d.Name, far.Node) // l is one
		if l != wires[0] {
			continue
		}
		for _, w := range wires[1:] {
			adjacency.MoreLinks = append(adjacency.MoreLinks, config.Link{Interface: config.Interface(w.Ends[i].Interface), Address: w.Ends[1-i].Address})
		}
		relationship, terms := tipp.Peer, config.Terms{}
		switch l.spec.Kind {
		case topology.LAN:
			// Each machine has its own wire, so the LAN has a rate only if it has one machine.
			if b.LANRate = 0; b.LAN == "" {
				b.LAN, b.LANRate = lanInterface, adjacency.Rate
			}
			continue
		case topology.Core:
			b.Core.Neighbours = append(b.Core.Neighbours, config.CoreNeighbour{Adjacency: adjacency, AS: f.as(far.Node)})
			continue
		case topology.Transit:
			if relationship = tipp.Provider; i == 0 {
				relationship, terms = tipp.Customer, f.customerTerms(l.spec)
			}
		case topology.Peering:
		}
		b.Neighbours = append(b.Neighbours, config.Neighbour{
			Adjacency: adjacency, Relationship: config.Relationship(relationship), Key: f.keys[far.Node], Cost: l.spec.Cost, Tags: l.spec.Tags, Terms: terms,
		})
	}
	return b
}

// customerTerms has a provider consent to its customer's offer of transit to another provider.
// Where the other is a peer, the hosts below that peer learn of it.
func (f *files) customerTerms(l topology.Link) config.Terms {
	terms := config.Terms{Upstreams: l.Upstreams}
	customer := f.topology.Domains[slices.IndexFunc(f.topology.Domains, func(d topology.Domain) bool { return d.Name == l.Between[1] })]
	for _, pair := range customer.Transit {
		if pair.Contains(l.Between[0]) && slices.Contains(customer.Providers, pair[0]) && slices.Contains(customer.Providers, pair[1]) {
			terms.Scope = config.Scope(speaker.ScopeCustomers)
		}
	}
	return terms
}

func (f *files) agent(h topology.Host) config.Agent {
	tsig, err := keys.CreateTSIG(f.Path(h.Name, tsigFile), string(h.FullName()))
	f.err, f.tsig[h.Zone] = errors.Join(f.err, err), f.tsig[h.Zone]+tsig
	names := config.AgentNRLS{Servers: f.servers(h.Zone), KeyFile: tsigFile, TrustAnchor: anchorFile}
	if len(f.topology.Zones) > 0 {
		names.Scope, names.RootHints = f.topology.Zone, hintsFile
		f.write(h.Name, hintsFile, f.delegation(f.topology.Zone), 0o644)
	}
	return config.Agent{
		Name: h.FullName(), Interface: "eth0", KeyFile: keyFile, Daemon: ownFolder(), BorderKey: f.keys[h.Domain], Prefer: h.Prefer, NRLS: names,
		Resolver: config.Resolver{ResolvConf: "resolv.conf", Listen: []config.Server{
			{AddrPort: netip.AddrPortFrom(netip.IPv6Loopback(), 53)}, {AddrPort: netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), 53)},
		}},
	}
}

// writeResolver writes what Exec lays over /etc. A host asks its agent, and the
// name servers if that is dead.
func (f *files) writeResolver(n *node) {
	text := "search " + strings.Join(slices.Compact([]string{string(n.zone), f.Zone}), " ") + "\n"
	if n.Kind == api.KindHost {
		text += "nameserver ::1\n"
	}
	for _, server := range f.servers(n.zone) {
		text += "nameserver " + server.Addr().String() + "\n"
	}
	f.write(n.Name, "resolv.conf", text, 0o644)
	// Another source of names, such as systemd-resolved, is outside the lab.
	machine, _ := os.ReadFile("/etc/nsswitch.conf")
	f.write(n.Name, "nsswitch.conf", regexp.MustCompile(`(?m)^hosts:.*$`).ReplaceAllString(string(machine), "")+"\nhosts: files dns\n", 0o644)
}
