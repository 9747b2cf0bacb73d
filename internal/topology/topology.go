// Package topology reads the file that describes an internet: its domains,
// their contracts, its hosts, and the wires between them.
package topology

import (
	_ "embed"
	"fmt"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/textfile"
)

//go:embed example.yaml
var example []byte

// Small is the paper's example without the domains that no route from Bob to Alice crosses.
const Small = `
domains:
  B1: {core: true}
  B2: {core: true}
  R1: {providers: [B1], tags: [cheap]}
  R2: {providers: [B1], peers: [R3]}
  R3: {providers: [B1, B2]}
  N1: {providers: [R1, R2]}
  N3: {providers: [R3]}
hosts:
  bob: {domain: N1}
  alice: {domain: N3}
`

// Topology is a checked topology file. Each name is spelled as where it is
// defined.
type Topology struct {
	Zone       config.Name       `yaml:"zone,omitempty"`
	Forwarding config.Forwarding `yaml:"forwarding,omitempty"`
	Keys       Keys              `yaml:"keys,omitempty"`
	// Zones are delegated from Zone, or from each other.
	Zones   []Zone   `yaml:"zones,omitempty"`
	Domains []Domain `yaml:"domains"`
	Hosts   []Host   `yaml:"hosts,omitempty"`
	// Links has every link but those between routers, whether or not the file describes it.
	Links []Link `yaml:"links,omitempty"`
}

// Keys is how neighbours know each other: by certificates, unless it is pinned.
type Keys string

// Pinned reports whether nothing is signed.
func (k Keys) Pinned() bool { return k == "pinned" }

// UnmarshalText implements encoding.TextUnmarshaler.
func (k *Keys) UnmarshalText(text []byte) error {
	if *k = Keys(text); !k.Pinned() && *k != "certificates" {
		return fmt.Errorf("%.70q is not valid; use certificates or pinned", text)
	}
	return nil
}

// Domain is a domain and its contracts.
type Domain struct {
	Name      addressing.Domain   `yaml:",key"`
	Core      bool                `yaml:"core,omitempty"`
	Providers []addressing.Domain `yaml:"providers,omitempty"`
	Peers     []addressing.Domain `yaml:"peers,omitempty"`
	Tags      []config.Tag        `yaml:"tags,omitempty"`
	Risk      config.Risk         `yaml:"risk,omitempty"`
	Budget    config.Budget       `yaml:"budget,omitempty"`
	Transit   []addressing.Path   `yaml:"transit,omitempty"`
	Routers   *Routers            `yaml:"routers,omitempty"`
}

// Host is a machine that runs an agent.
type Host struct {
	Name   addressing.Domain   `yaml:",key"`
	Domain addressing.Domain   `yaml:"domain"`
	Prefer []addressing.Domain `yaml:"prefer,omitempty"`
	// Zone is always set once the file is checked.
	Zone config.Name `yaml:"zone,omitempty"`
}

// FullName returns the host's name in its zone.
func (h Host) FullName() config.Name { return config.Name(h.Name.Fold()) + "." + h.Zone }

// Zone is a part of the names that has a server of its own, in a domain.
type Zone struct {
	Name   config.Name       `yaml:"name"`
	Domain addressing.Domain `yaml:"domain"`
}

// Kind is what a link joins.
type Kind int

// The kinds of link.
const (
	Transit Kind = iota // a provider, then its customer
	Peering
	Core
	LAN      // a domain, then a machine in it
	Interior // routers of one domain
)

func (k Kind) String() string { return [...]string{"transit", "peering", "core", "lan", "interior"}[k] }

// Link is a wire.
type Link struct {
	Kind    Kind                `yaml:"-"`
	Between []addressing.Domain `yaml:"-"`
	// Ends is Between as the file has it.
	Ends []Node `yaml:"between"`
	// Delay is one way.
	Delay time.Duration `yaml:"delay,omitempty" range:"0s 500ms"`
	Loss  Loss          `yaml:"loss,omitempty"`
	MTU   int           `yaml:"mtu,omitempty" range:"1280 9000"`
	Rate  config.Rate   `yaml:"rate,omitempty"`
	Queue Queue         `yaml:"queue,omitempty"`
	Cost  *int          `yaml:"cost,omitempty" range:"0 1000000"`
	Tags  []config.Tag  `yaml:"tags,omitempty"`
	// Count is how many wires there are, if more than one.
	Count int `yaml:"count,omitempty" range:"1 8"`
	// Upstreams is what the customer has paid its provider for.
	Upstreams addressing.Path `yaml:"upstreams,omitempty"`
	// OneWay and Properties are for a link between routers. The one way is from the first to the second.
	OneWay     bool              `yaml:"one_way,omitempty"`
	Properties config.Properties `yaml:"properties,omitempty"`
}

// RootServers is how many servers the top zone has.
const RootServers = 2

// NameServers returns the names that the lab keeps for its own servers: those of the
// top zone, and then one for each other.
func (t *Topology) NameServers() (names addressing.Path) {
	for i := range RootServers + len(t.Zones) {
		names = append(names, addressing.Domain(fmt.Sprint("nrls", i+1)))
	}
	return names
}

// ZoneOf returns the closest zone that a name is in.
func (t *Topology) ZoneOf(name config.Name) config.Name {
	closest := t.Zone
	for _, z := range t.Zones {
		if name.In(z.Name) && len(z.Name) > len(closest) {
			closest = z.Name
		}
	}
	return closest
}

// Load reads a topology file. An empty path means the paper's example.
func Load(path string) (*Topology, error) {
	if path == "" {
		return Parse("the example", example)
	}
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, text)
}

// Parse reads a topology from text that textfile has normalized.
func Parse(name string, text []byte) (*Topology, error) {
	doc, err := textfile.Parse(name, text)
	if err != nil {
		return nil, err
	}
	return Decode(doc)
}

// Decode checks a parsed topology file.
func Decode(doc *textfile.Document) (*Topology, error) {
	t := &Topology{Zone: "nira.test"}
	if err := doc.Decode(t); err != nil {
		return nil, err
	}
	c := checker{Topology: t, doc: doc, domains: map[addressing.Domain]*Domain{}, joined: map[pair]int{}}
	for _, step := range []func(){c.names, c.zones, c.contracts, c.hierarchy, c.interiors, c.wires, c.connected, c.offers} {
		if step(); doc.Err() != nil {
			return nil, doc.Err()
		}
	}
	t.Links = c.links
	return t, nil
}

// Customers returns each domain's customers, in the order of their slots.
func (t *Topology) Customers() map[addressing.Domain]addressing.Path {
	customers := map[addressing.Domain]addressing.Path{}
	for _, d := range t.Domains {
		for _, p := range d.Providers {
			customers[p] = append(customers[p], d.Name)
		}
	}
	return customers
}
