package config

import (
	"fmt"
	"net/netip"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/tipp"
)

// Link is our interface, and a neighbour's address there.
type Link struct {
	Interface Interface  `yaml:"interface" json:"interface"`
	Address   netip.Addr `yaml:"address" json:"address"`
}

// Adjacency says where a neighbour's router is.
type Adjacency struct {
	Name      addressing.Domain `yaml:"name"`
	Interface Interface         `yaml:"interface"`
	Address   netip.Addr        `yaml:"address"`
	MoreLinks []Link            `yaml:"more_links,omitempty"`
	Sharing   `yaml:",inline"`
}

// Links returns them all, the preferred one first.
func (a Adjacency) Links() []Link { return append([]Link{{a.Interface, a.Address}}, a.MoreLinks...) }

// Neighbour is a provider, a customer or a peer.
type Neighbour struct {
	Adjacency    `yaml:",inline"`
	Relationship Relationship `yaml:"relationship"`
	// Key is pinned. Without one, the neighbour is known by its certificate.
	Key  keys.Public `yaml:"key,omitempty"`
	Cost *int        `yaml:"cost,omitempty" range:"0 1000000"`
	Tags []Tag       `yaml:"tags,omitempty"`
	// Slot is a customer's number, if the border is not to choose one.
	Slot int `yaml:"slot,omitempty" range:"1 16777215"`
	// Quota takes the place of Announcements.CustomerQuota.
	Quota *int `yaml:"quota,omitempty" range:"0 262144"`
	Terms `yaml:",inline"`
}

// Contract returns what TIPP needs to know of the neighbour, but for its slot.
func (n Neighbour) Contract() speaker.Neighbour {
	return speaker.Neighbour{Name: n.Name, Relationship: tipp.Relationship(n.Relationship), Cost: uint32(or(n.Cost, 1)), Tags: Strings(n.Tags), Terms: n.TIPP()}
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

// Names returns those that the configuration uses, folded.
func (b *Border) Names() map[addressing.Domain]bool {
	names := map[addressing.Domain]bool{b.Domain.Fold(): true}
	for _, n := range b.Neighbours {
		names[n.Name.Fold()] = true
	}
	for _, u := range b.Uplinks {
		names[u.Name.Fold()] = true
	}
	for i := 0; b.Core != nil && i < len(b.Core.Neighbours); i++ {
		names[b.Core.Neighbours[i].Name.Fold()] = true
	}
	return names
}

func (a *Adjacency) check(used uses) {
	used.once(a.Name.Fold(), &a.Name, "the name")
	atMost(used.doc, &a.MoreLinks, "more links", maxLinks-1)
	checkLink(used, &a.Interface, &a.Address)
	for i := range a.MoreLinks {
		checkLink(used, &a.MoreLinks[i].Interface, &a.MoreLinks[i].Address)
	}
}

func checkLink(used uses, device *Interface, address *netip.Addr) {
	used.once(*device, device, "the interface")
	if !address.Is6() || address.Is4In6() || !address.IsLinkLocalUnicast() || address.Zone() != "" {
		used.doc.Failf(address, "%s is not valid here; use the neighbour's link-local address without a zone, such as fe80::2", *address)
	}
}

func (b *Border) checkNeighbours(used uses) {
	doc, customers := used.doc, 0
	for i := range b.Neighbours {
		n := &b.Neighbours[i]
		n.check(used)
		atMost(doc, &n.Tags, "tags", maxTags)
		switch {
		case (n.Quota != nil || n.Slot != 0) && !n.customer():
			doc.Failf(n, "%s is a %s, and only a customer has a quota or a slot; remove that", n.Name, n.Relationship)
		case n.Slot >= 1<<b.SlotBits:
			doc.Failf(&n.Slot, "slot %d does not fit in %d bits; use 1 to %d", n.Slot, b.SlotBits, 1<<b.SlotBits-1)
		case n.Slot != 0:
			used.once(n.Slot, &n.Slot, "the slot")
		}
		switch tipp.Relationship(n.Relationship) {
		case tipp.Peer:
			used.once(addressing.PeeringPrefix(b.Domain, n.Name), &n.Name, "the peering prefix")
		case tipp.Customer:
			if customers++; customers >= 1<<b.SlotBits {
				doc.Failf(n, "there is no slot for %s: %d bits hold %d customers; raise slot_bits, which renumbers them all", n.Name, b.SlotBits, customers-1)
			}
		}
	}
}
