package tipp

import (
	"errors"
	"slices"

	"github.com/nira/nira/addressing"
)

// Feed is a border's side of one host's subscription.
type Feed struct {
	block    uint16
	assigned bool
	chains   []Chain
	told     database
	transits []Transit
}

// NewFeed starts a subscription for the host that owns a block.
func NewFeed(block uint16) *Feed { return &Feed{block: block} }

// Update returns the messages that bring the host up to date with s.
func (f *Feed) Update(s *Speaker) []Message {
	var chains []Chain
	for _, c := range s.held {
		if len(chains) < MaxHostChains && c.fits() == nil {
			c.Prefix = addressing.LAN(c.Prefix, s.config.SlotBits)
			chains = append(chains, c)
		}
	}
	visible := s.upGraph.along(chains, func(*Chain) bool { return true })
	messages := f.told.changesTo(visible)
	transits := usable(s.transits, chains, func(*Chain) bool { return true })
	if !slices.EqualFunc(transits, f.transits, Transit.equal) {
		messages, f.transits = append(messages, Transits{transits}), transits
	}
	if !f.assigned || !slices.EqualFunc(chains, f.chains, Chain.equal) {
		messages = append(messages, Assignment{f.block, chains})
	}
	f.assigned, f.chains, f.told = true, chains, visible
	return messages
}

// Subscriber is a host's side of a subscription. The zero
// value is ready for a new session, and a copy is a snapshot.
type Subscriber struct {
	// Assignment is the last one received. Its block is 0 before the first.
	Assignment Assignment
	UpGraph    UpGraph
	Transits   []Transit
}

// Receive takes a message from the border. An error must end the session.
func (s *Subscriber) Receive(m Message) error {
	switch m := m.(type) {
	case Assignment:
		if m.Block == 0 {
			return errors.New("block 0 is the border's own")
		}
		s.Assignment = m
		return nil
	case Hello:
		return nil
	case Transits:
		s.Transits = m.Offers
		return nil
	case Topology:
		records, err := s.UpGraph.records.with(m, MaxRecords)
		s.UpGraph = UpGraph{records}
		return err
	}
	return unexpected(m, Border)
}
