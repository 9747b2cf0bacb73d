package speaker

import (
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

// This file is changes to a domain that is running. None of them fails a link.

// Reconfigure replaces the configuration, whose Domain and SlotBits must stay the same.
func (s *Speaker) Reconfigure(config Config) {
	s.config, s.choose, s.peerings.stale = config, true, true
	for _, n := range s.neighbours {
		s.reconsider(n)
	}
}

// Update replaces a neighbour's contract, but for its relationship, slot and MTU.
func (s *Speaker) Update(contract Neighbour) {
	n := s.neighbours[contract.Name.Fold()]
	if n == nil {
		return
	}
	contract.Relationship, contract.Slot, contract.MTU = n.Relationship, n.Slot, n.MTU
	s.narrowed += countTerms(contract) - countTerms(n.Neighbour)
	if n.Neighbour = contract; n.session != nil && n.peering != nil {
		n.session.settled = false
	}
	s.reconsider(n)
	s.reconsiderCustomers(n)
}

// reconsiderCustomers follows a change to the terms of a provider or a peer.
func (s *Speaker) reconsiderCustomers(changed *neighbour) {
	for i := 0; changed.Relationship != tipp.Customer && i < len(s.customers); i++ {
		s.reconsider(s.customers[i])
	}
}

// Remove ends a contract at once.
func (s *Speaker) Remove(name addressing.Domain) {
	if n := s.neighbours[name.Fold()]; n != nil {
		s.remove(n)
		s.touched = without(s.touched, n)
	}
}

// Resume is SessionUp for a link that has carried packets all along, as across either
// end's restart. What the last session said stands until this one has spoken. With no
// last session, the link is taken to be up, and the caller may Resume again once it
// can deliver messages.
func (s *Speaker) Resume(now time.Time, name addressing.Domain) {
	n := s.neighbours[name.Fold()]
	if n == nil {
		return
	}
	next := &session{readyAt: now, heard: database{n.ownWord(s.config.Domain)}, resuming: true, oldTransits: true}
	if old := n.session; old != nil {
		next.readyAt, next.heard, next.transits = old.readyAt, old.heard, old.transits
	}
	n.session = next
	s.touch(n)
}

// ownWord is the record by which a neighbour says that its link to us is up.
func (n *neighbour) ownWord(self addressing.Domain) tipp.Record {
	return tipp.Record{Link: tipp.Link{From: n.Name, To: self}, Up: true}
}
