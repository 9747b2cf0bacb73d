package speaker

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

// This file is a domain of several routers. Each has a Speaker, which speaks with that
// router's own neighbours, and mirrors what the others know of theirs.

// shared is all that one router knows of a neighbour, and that the others need.
type shared struct {
	Name         addressing.Domain `json:"name"`
	Relationship tipp.Relationship `json:"relationship"`
	Slot         uint32            `json:"slot,omitempty"`
	Cost         uint32            `json:"cost,omitempty"`
	Tags         []string          `json:"tags,omitempty"`
	MTU          int               `json:"mtu"`
	Ends         time.Time         `json:"ends,omitzero"`
	Terms        *Terms            `json:"terms,omitempty"`
	Up           bool              `json:"up,omitempty"`
	Memory
	Notice   time.Time      `json:"notice,omitzero"`
	Records  []sharedRecord `json:"records,omitempty"`
	Transits []tipp.Transit `json:"transits,omitempty"`
}

type sharedRecord struct {
	tipp.Link
	Up      bool           `json:"up,omitempty"`
	Forward []netip.Prefix `json:"forward,omitempty"`
	Back    []netip.Prefix `json:"back,omitempty"`
	Proof   tipp.Proof     `json:"proof,omitempty"`
}

// Share returns what the domain's other routers need to know of one of our own neighbours, as of the last Flush.
func (s *Speaker) Share(name addressing.Domain) []byte {
	n := s.neighbours[name.Fold()]
	if n == nil || n.Remote {
		return nil
	}
	own := shared{Name: n.Name, Relationship: n.Relationship, Slot: n.Slot, Cost: n.Cost, Tags: n.Tags, MTU: n.MTU, Ends: n.Ends, Terms: n.Terms, Up: n.up, Memory: n.memory()}
	for i, c := range own.Held {
		own.Held[i].Expires = n.lease(c.Prefix).expires()
	}
	if n.peering != nil {
		own.Notice = n.peering.notice
	}
	if n.session != nil {
		own.Records = convert(n.session.heard.along(own.Held, func(*tipp.Chain) bool { return true }), func(r tipp.Record) sharedRecord { return sharedRecord(r) })
		own.Transits = n.session.transits
	}
	body, _ := json.Marshal(own) // has nothing that could fail
	return body
}

// Mirror takes what another router has shared of a neighbour, which is then Remote. Its link is
// down while that router cannot be reached, and keeps its addresses. Remove ends it.
func (s *Speaker) Mirror(name addressing.Domain, body []byte, reachable bool) error {
	var theirs shared
	if err := json.Unmarshal(body, &theirs); err != nil {
		return fmt.Errorf("reading what is shared of %s: %w", name, err)
	} else if err := s.checkShared(name, theirs); err != nil {
		return fmt.Errorf("what is shared of %s is not valid: %w", name, err)
	}
	contract := Neighbour{
		Name: theirs.Name, Relationship: theirs.Relationship, Remote: true, Slot: theirs.Slot, Cost: theirs.Cost, Tags: theirs.Tags, Ends: theirs.Ends, Terms: theirs.Terms,
	}
	n := s.neighbours[name.Fold()]
	if n != nil && n.Remote && (n.Relationship != theirs.Relationship || n.Name != theirs.Name) {
		s.Remove(name)
		n = nil
	}
	if n == nil || !n.Remote { // Add refuses the second
		if err := s.Add(contract, Memory{}); err != nil {
			return err
		}
		n = s.neighbours[name.Fold()]
	}
	if n.Slot = theirs.Slot; theirs.Terms != nil || n.Terms != nil || !n.Ends.Equal(theirs.Ends) || n.Cost != theirs.Cost || !slices.Equal(n.Tags, theirs.Tags) {
		s.Update(contract)
	}
	n.MTU, n.uplink.works, n.granted = min(max(theirs.MTU, tipp.MinMTU), tipp.MaxMTU), theirs.Up && reachable, sorted(theirs.Granted)
	n.leases = convert(theirs.Held, func(c tipp.Chain) *lease { return &lease{Chain: c, allocated: true} })
	slices.SortFunc(n.leases, func(a, b *lease) int { return a.Prefix.Compare(b.Prefix) })
	n.mirrored = told{tipp.NewUpGraph(convert(theirs.Records, func(r sharedRecord) tipp.Record { return tipp.Record(r) })).Records(), theirs.Transits}
	if n.peering != nil {
		s.peerings.hear(n, tipp.Notice{Ends: theirs.Notice, Proof: theirs.Peering})
	}
	if len(theirs.Transits) > 0 && !slices.Contains(s.offering, n) {
		s.offering = insertByName(s.offering, n)
	}
	s.search = s.search || n.Relationship != tipp.Customer
	s.reconsider(n)
	return nil
}

// checkShared keeps a router to the neighbour that it may speak for.
func (s *Speaker) checkShared(name addressing.Domain, theirs shared) (err error) {
	switch is := theirs.Relationship; {
	case theirs.Name == "" || !theirs.Name.Is(name) || is != tipp.Provider && is != tipp.Customer && is != tipp.Peer:
		return errors.New("it has another name, or no relationship")
	case len(theirs.Held) > 0 && is != tipp.Provider, len(theirs.Granted) > 0 && is != tipp.Customer, (theirs.Slot > 0) != (is == tipp.Customer):
		return fmt.Errorf("it has prefixes or a slot that no %s has", is)
	case len(theirs.Held) > tipp.MaxChains || len(theirs.Granted) > tipp.MaxChains || len(theirs.Records) > tipp.MaxRecords || len(theirs.Transits) > tipp.MaxTransits:
		return errors.New("a list is longer than its limit")
	}
	for _, c := range theirs.Held {
		if first, _ := tipp.LinkAt(c.Segment, 0); len(c.Path) < 2 || first.Compare(tipp.Link{From: s.config.Domain, To: name}) != 0 {
			return fmt.Errorf("the chain of %s does not end in %s/%s", c.Prefix, name, s.config.Domain)
		}
		err = cmp.Or(err, c.Validate())
	}
	for _, p := range theirs.Granted {
		parent, _ := p.Addr().Prefix(p.Bits() - s.config.SlotBits)
		if slot, _ := addressing.Subdivide(netip.PrefixFrom(cmp.Or(parent.Addr(), netip.IPv6Unspecified()), max(0, parent.Bits())), s.config.SlotBits, theirs.Slot); slot != p || !p.IsValid() {
			return fmt.Errorf("%s is not in slot %d; give every router the same slot_bits", p, theirs.Slot)
		}
	}
	for _, t := range theirs.Transits {
		err = cmp.Or(err, t.Validate())
	}
	for _, tag := range theirs.Tags {
		err = cmp.Or(err, tipp.CheckTag(tag))
	}
	return err
}

// told is what a neighbour has in force.
type told struct {
	records  database
	transits []tipp.Transit
}

// told is for a neighbour whose link is up.
func (n *neighbour) told() told {
	if n.session == nil {
		return n.mirrored
	}
	return told{n.session.heard, n.session.transits}
}

// ownBudget is our part of the domain's, by our part of its providers. It is rounded up, so
// no router's choice depends on another's.
func (s *Speaker) ownBudget(budget int) int {
	own := 0
	for _, n := range s.providers {
		if !n.Remote {
			own++
		}
	}
	if own == len(s.providers) {
		return budget
	}
	return (budget*own + len(s.providers) - 1) / len(s.providers)
}
