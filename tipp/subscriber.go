package tipp

import (
	"errors"
	"fmt"
)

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
		var err error
		s.UpGraph, err = s.UpGraph.With(m, MaxRecords)
		return err
	}
	return fmt.Errorf("a border may not send %T here", m)
}
