package config

import (
	"crypto/ed25519"
	"fmt"
	"net/netip"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/tipp"
)

const (
	maxNeighbours = 16384
	maxTags       = 16 // on one domain or link
	maxSources    = 64 // prefixes in a Core neighbour's filter
)

// Border configures a domain's router.
type Border struct {
	Domain      addressing.Domain `yaml:"domain"`
	KeyFile     string            `yaml:"key_file"`
	Daemon      `yaml:",inline"`
	LAN         Interface     `yaml:"lan,omitempty"`
	SlotBits    int           `yaml:"slot_bits,omitempty" range:"1 24"`
	Budget      Budget        `yaml:"budget,omitempty"`
	Tags        []Tag         `yaml:"tags,omitempty"`
	Grace       time.Duration `yaml:"grace,omitempty" range:"0s 720h"`
	MaxHoldDown time.Duration `yaml:"max_hold_down,omitempty" range:"0s 1h"`
	Neighbours  []Neighbour   `yaml:"neighbours,omitempty"`
	Core        *Core         `yaml:"core,omitempty"`

	Key ed25519.PrivateKey `yaml:"-"`
}

// Adjacency says where a neighbour's router is.
type Adjacency struct {
	Name      addressing.Domain `yaml:"name"`
	Interface Interface         `yaml:"interface"`
	Address   netip.Addr        `yaml:"address"`
}

// Neighbour is a provider, a customer or a peer.
type Neighbour struct {
	Adjacency    `yaml:",inline"`
	Relationship Relationship `yaml:"relationship"`
	Key          keys.Public  `yaml:"key"`
	Cost         *int         `yaml:"cost,omitempty" range:"0 1000000"`
	Tags         []Tag        `yaml:"tags,omitempty"`
}

// Contract returns what TIPP needs to know of the neighbour, but for its slot.
func (n Neighbour) Contract() tipp.Neighbour {
	return tipp.Neighbour{Name: n.Name, Relationship: tipp.Relationship(n.Relationship), Cost: uint32(or(n.Cost, 1)), Tags: Strings(n.Tags)}
}

// Relationship is what a neighbour is to us.
type Relationship tipp.Relationship

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Relationship) UnmarshalText(text []byte) error {
	switch tipp.Relationship(text) {
	case tipp.Provider, tipp.Customer, tipp.Peer:
		*r = Relationship(text)
		return nil
	}
	return fmt.Errorf("%.70q is not valid; say what the neighbour is to this domain: provider, customer or peer", text)
}

// Core configures a domain of the Core.
type Core struct {
	Prefix netip.Prefix `yaml:"prefix"`
	AS     int64        `yaml:"as" range:"1 4294967294"`
	// Transit passes each Core neighbour's routes on to the others.
	Transit    bool            `yaml:"transit,omitempty"`
	Neighbours []CoreNeighbour `yaml:"neighbours,omitempty"`
}

// CoreNeighbour is a BGP peer.
type CoreNeighbour struct {
	Adjacency `yaml:",inline"`
	AS        int64 `yaml:"as" range:"1 4294967294"`
	// Sources is what it may send from. Empty means any global address.
	Sources []netip.Prefix `yaml:"sources,omitempty"`
}

// Speaker returns the part that configures TIPP.
func (b *Border) Speaker() tipp.Config {
	c := tipp.Config{
		Domain: b.Domain, SlotBits: b.SlotBits, Budget: b.Budget.OrDefault(),
		Tags: Strings(b.Tags), Grace: b.Grace, MaxHoldDown: b.MaxHoldDown,
	}
	if b.Core != nil {
		c.Prefix = b.Core.Prefix
	}
	return c
}

// DecodeBorder checks a border's configuration, and reads its key.
func DecodeBorder(doc *textfile.Document) (*Border, error) {
	b := &Border{Daemon: defaultDaemon("border"), SlotBits: 8, Grace: time.Hour, MaxHoldDown: time.Minute}
	if err := doc.Decode(b); err != nil {
		return nil, err
	}
	b.check(doc)
	atMost(doc, &b.Tags, "tags", maxTags)
	atMost(doc, &b.Neighbours, "neighbours", maxNeighbours)
	used := uses{doc, map[any]int{b.Domain.Fold(): doc.Line(&b.Domain), b.LAN: doc.Line(&b.LAN)}}
	b.checkNeighbours(used)
	if b.Core != nil {
		b.checkCore(used)
	}
	if b.Key = loadFile(doc, &b.KeyFile, keys.Load); doc.Err() != nil {
		return nil, doc.Err()
	}
	for i := range b.Neighbours {
		if n := &b.Neighbours[i]; n.Key == keys.PublicOf(b.Key) {
			doc.Failf(&n.Key, "this is our own key; use the one that %s gave you", n.Name)
		}
	}
	return b, doc.Err()
}

// uses finds what is used twice, by remembering the line of each first use.
type uses struct {
	doc   *textfile.Document
	lines map[any]int
}

func (u uses) once(value, at any, what string) {
	if line, used := u.lines[value]; used {
		u.doc.Failf(at, "%s %v is also used on line %d; each must have its own", what, value, line)
	}
	u.lines[value] = u.doc.Line(at)
}

func (a *Adjacency) check(used uses) {
	used.once(a.Name.Fold(), &a.Name, "the name")
	used.once(a.Interface, &a.Interface, "the interface")
	if !a.Address.Is6() || a.Address.Is4In6() || !a.Address.IsLinkLocalUnicast() || a.Address.Zone() != "" {
		used.doc.Failf(&a.Address, "%s is not valid here; use the neighbour's link-local address without a zone, such as fe80::2", a.Address)
	}
}

func (b *Border) checkNeighbours(used uses) {
	doc, customers := used.doc, 0
	for i := range b.Neighbours {
		n := &b.Neighbours[i]
		n.check(used)
		atMost(doc, &n.Tags, "tags", maxTags)
		switch relationship := tipp.Relationship(n.Relationship); {
		case b.Core != nil && relationship != tipp.Customer:
			doc.Failf(&n.Relationship, "a Core domain has no %s; list another Core domain under core.neighbours", relationship)
		case relationship == tipp.Peer:
			used.once(addressing.PeeringPrefix(b.Domain, n.Name), &n.Name, "the peering prefix")
		case relationship == tipp.Customer:
			if customers++; customers >= 1<<b.SlotBits {
				doc.Failf(n, "there is no slot for %s: %d bits hold %d customers; raise slot_bits, which renumbers them all", n.Name, b.SlotBits, customers-1)
			}
		}
	}
}

func (b *Border) checkCore(used uses) {
	doc, core := used.doc, b.Core
	checkGlobal(doc, &core.Prefix)
	if core.Prefix.Bits()+b.SlotBits > addressing.MaxPrefixBits {
		doc.Failf(&core.Prefix, "%s and %d slot bits pass the limit of /%d; use a shorter prefix", core.Prefix, b.SlotBits, addressing.MaxPrefixBits)
	}
	atMost(doc, &core.Neighbours, "Core neighbours", maxNeighbours)
	used.once(core.AS, &core.AS, "AS")
	for i := range core.Neighbours {
		n := &core.Neighbours[i]
		n.check(used)
		used.once(n.AS, &n.AS, "AS")
		atMost(doc, &n.Sources, "sources", maxSources)
		for j := range n.Sources {
			checkGlobal(doc, &n.Sources[j])
		}
	}
}

func checkGlobal(doc *textfile.Document, p *netip.Prefix) {
	if !addressing.Covers(addressing.Global(), *p) {
		doc.Failf(p, "%s is not a global IPv6 prefix; use one inside %s", *p, addressing.Global())
	} else if *p != p.Masked() {
		doc.Failf(p, "%s has bits set past its length; did you mean %s?", *p, p.Masked())
	}
}
