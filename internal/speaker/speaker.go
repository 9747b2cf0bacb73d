// Package speaker is a domain's side of TIPP: which prefixes it offers, requests and
// allocates, and which link records it believes and passes on. It does no I/O and reads
// no clock, so that the border and the simulator run the same code.
package speaker

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/tipp"
)

// Config describes a domain.
type Config struct {
	Domain addressing.Domain
	// Prefix is set for a Core domain, and PrefixEnds for one that is leaving the Core.
	Prefix     netip.Prefix
	PrefixEnds time.Time
	SlotBits   int
	Budget     Budget
	Tags       []string
	Risk       uint32
	// Grace is the longest that a prefix lives on after the domain has chosen
	// another in its place.
	Grace time.Duration
	// MaxHoldDown is the longest that a flapping link waits to come back.
	MaxHoldDown time.Duration
	// Transit has the pairs of providers and peers between which the domain carries packets.
	Transit [][2]addressing.Domain
}

// HelloTo returns the hello that opens a session with a neighbour.
func (c Config) HelloTo(n Neighbour) tipp.Hello {
	return tipp.Hello{From: c.Domain, To: n.Name, Role: n.Relationship.Inverse()}
}

// Budget is how many of its providers' prefixes a domain keeps. Its own
// peerings are outside the budget. One past MaxChains lifts that limit too, which
// only a simulator can use.
type Budget struct{ Global, Peering int }

// Speaker is a domain's side of TIPP. Tell it of events, then call Flush to
// learn what follows from them. It is not safe for concurrent use.
type Speaker struct {
	config     Config
	neighbours map[addressing.Domain]*neighbour // by folded name
	providers  []*neighbour                     // in order of name
	customers  []*neighbour
	peerings   peerings
	narrowed   int // how many neighbours have Terms

	held    []tipp.Chain // global first, then inherited peerings, then our own
	upGraph tipp.UpGraph

	offering         []*neighbour   // those that have told us of transits, in order of name
	transits, passed []tipp.Transit // for our hosts, and for our customers

	// Flush works only on what events have touched, so that an event from one
	// customer costs the same however many others there are.
	choose, collect, search, dropped bool
	touched                          []*neighbour
	timed                            map[*neighbour]bool // those with a deadline
}

// Envelope is a message and its recipient.
type Envelope struct {
	To      addressing.Domain
	Message tipp.Message
}

// Output is what a Speaker asks of its caller.
type Output struct {
	// Remember lists the neighbours whose Memory changed. Store it before
	// sending Messages, so that a restart takes back no promise.
	Remember []addressing.Domain
	Messages []Envelope
	// Ended lists the neighbours whose contracts ran out, and who are now gone.
	Ended []addressing.Domain
	// Forwarding reports that the tables may differ: a prefix came or went, or
	// an adjacent link changed state.
	Forwarding bool
	// View reports that Chains or UpGraph changed.
	View bool
	// Deadline is when to call Flush again, or zero.
	Deadline time.Time
}

// New returns a domain with no neighbours.
func New(config Config) *Speaker {
	return &Speaker{config: config, neighbours: map[addressing.Domain]*neighbour{}, timed: map[*neighbour]bool{}, choose: true}
}

func (s *Speaker) chainLimit() int { return max(tipp.MaxChains, s.config.Budget.Global) }

// inherited returns the held chains, less our own peerings.
func (s *Speaker) inherited() []tipp.Chain { return s.held[:len(s.held)-len(s.peerings.chains)] }

// Add introduces a neighbour, with what was remembered of it.
func (s *Speaker) Add(contract Neighbour, memory Memory) error {
	if contract.Name.Is(s.config.Domain) || s.neighbours[contract.Name.Fold()] != nil {
		return fmt.Errorf("%s cannot add %s as a neighbour: the name is in use", s.config.Domain, contract.Name)
	}
	n := newNeighbour(contract, memory)
	switch n.Relationship {
	case tipp.Provider:
		s.providers, s.choose = insertByName(s.providers, n), true
	case tipp.Customer:
		s.customers = append(s.customers, n)
	default:
		if err := s.peerings.add(s.config.Domain, n); err != nil {
			return err
		}
	}
	s.neighbours[n.Name.Fold()], s.narrowed = n, s.narrowed+countTerms(contract)
	s.touch(n)
	return nil
}

// SetMTU records the MTU of the link to a neighbour.
func (s *Speaker) SetMTU(name addressing.Domain, mtu int) {
	if n := s.neighbours[name.Fold()]; n != nil && n.MTU != max(mtu, tipp.MinMTU) {
		n.MTU = max(mtu, tipp.MinMTU)
		s.reconsider(n)
	}
}

// SessionUp reports a new session with a neighbour, its hellos exchanged.
func (s *Speaker) SessionUp(now time.Time, name addressing.Domain) {
	if n := s.neighbours[name.Fold()]; n != nil {
		n.session = &session{readyAt: n.damper.Up(now, s.config.MaxHoldDown)}
		s.touch(n)
	}
}

// SessionDown reports the loss of a session. The link is down at once, and
// keeps its addresses.
func (s *Speaker) SessionDown(now time.Time, name addressing.Domain) {
	if n := s.neighbours[name.Fold()]; n != nil && n.session != nil {
		n.session = nil
		n.damper.Down(now, s.config.MaxHoldDown)
		s.touch(n)
	}
}

// Receive takes a neighbour's message. After an error the caller must end
// that session, and report it with SessionDown.
func (s *Speaker) Receive(from addressing.Domain, m tipp.Message) error {
	n := s.neighbours[from.Fold()]
	if n == nil || n.session == nil {
		return fmt.Errorf("there is no session with %s", from)
	}
	if topology, ok := m.(tipp.Topology); ok {
		return s.hear(n, topology)
	}
	s.touch(n)
	switch m := m.(type) {
	case tipp.Offer:
		if n.Relationship == tipp.Provider {
			s.choose = true
			return s.considerOffer(n, m)
		}
	case tipp.Allocation:
		if n.Relationship == tipp.Provider {
			n.acceptAllocation(m)
			s.collect = true
			return nil
		}
	case tipp.Request:
		if n.Relationship == tipp.Customer {
			// Every request is answered, even if the answer is the same.
			n.session.wanted, n.session.asked, n.session.settled = sorted(m.Prefixes), true, false
			return nil
		}
	case tipp.Hello:
		return nil
	case tipp.Transits:
		return s.hearTransits(n, m)
	case tipp.Notice:
		if n.Relationship == tipp.Peer {
			s.peerings.hear(n, m)
			return nil
		}
	}
	return fmt.Errorf("a %s may not send %T here", n.Relationship, m)
}

func (s *Speaker) touch(n *neighbour) {
	if !n.touched {
		n.touched, s.touched = true, append(s.touched, n)
	}
}

// reconsider is touch for an event that may change the chains held through a neighbour.
func (s *Speaker) reconsider(n *neighbour) {
	s.touch(n)
	s.choose, n.reoffer = s.choose || n.Relationship == tipp.Provider, true
	s.peerings.stale = s.peerings.stale || n.Relationship == tipp.Peer
}

// Flush works out the consequences of the events since the last call, and of
// the time.
func (s *Speaker) Flush(now time.Time) Output {
	var out Output
	if len(s.timed) > 0 {
		for _, n := range slices.SortedFunc(maps.Keys(s.timed), byName) {
			if deadline.Due(n.deadline, now) {
				s.reconsider(n)
				if deadline.Due(n.terms().Lapses, now) && n.terms().Lapses.Equal(n.deadline) {
					s.reconsiderCustomers(n)
				}
			}
		}
	}
	s.collect = s.collect || deadline.Due(s.config.PrefixEnds, now)
	s.touched = slices.DeleteFunc(s.touched, func(n *neighbour) bool {
		ended := deadline.Due(n.Ends, now)
		if ended {
			s.remove(n)
			out.Ended = append(out.Ended, n.Name)
		} else if n.updateLink(now, s.config.Domain) {
			out.Forwarding = true
			s.search = s.search || n.Relationship != tipp.Customer
		}
		return ended
	})
	if s.choose {
		s.chooseChains(now)
	}
	renumbered := (s.choose || s.collect || s.peerings.stale) && s.collectChains(now)
	news := (s.search || renumbered) && s.updateTopology()
	s.choose, s.collect, s.search = false, false, false
	out.Forwarding = out.Forwarding || renumbered
	out.View = len(s.offering)+len(s.transits) > 0 && s.collectTransits() || renumbered || news
	out.Forwarding, s.dropped = out.Forwarding || s.dropped || out.View && len(s.config.Transit) > 0, false
	for i := 0; out.View && i < len(s.config.Transit); i++ {
		for _, name := range s.config.Transit[i] {
			if n := s.neighbours[name.Fold()]; n != nil {
				s.touch(n)
			}
		}
	}

	for i := 0; out.View && i < len(s.customers); i++ {
		n := s.customers[i]
		if n.reoffer = n.reoffer || renumbered; !n.touched {
			s.update(now, n, renumbered, &out)
		}
	}
	for _, n := range s.touched {
		n.touched = false
		s.update(now, n, true, &out)
	}
	if s.touched = nil; s.config.PrefixEnds.After(now) {
		out.Deadline = s.config.PrefixEnds
	}
	for n := range s.timed {
		out.Deadline = deadline.Earliest(out.Deadline, n.deadline)
	}
	return out
}

// update brings one neighbour up to date. Address messages go before topology
// messages, so that a link is never up with stale prefixes behind it.
func (s *Speaker) update(now time.Time, n *neighbour, addresses bool, out *Output) {
	var messages []tipp.Message
	if addresses {
		switch n.Relationship {
		case tipp.Provider:
			messages = n.request()
		case tipp.Customer:
			messages = s.allocate(now, n)
		default:
			messages = n.giveNotice()
		}
		if memory := n.memory(); !memory.equal(n.remembered) {
			n.remembered = memory
			out.Remember, out.Forwarding = append(out.Remember, n.Name), true
		}
		if n.deadline = n.nextDeadline(now); n.deadline.IsZero() {
			delete(s.timed, n)
		} else {
			s.timed[n] = true
		}
	}
	for _, m := range append(append(messages, s.exportTransits(n)...), s.export(n)...) {
		out.Messages = append(out.Messages, Envelope{n.Name, m})
	}
}

func (s *Speaker) remove(n *neighbour) {
	delete(s.neighbours, n.Name.Fold())
	delete(s.timed, n)
	s.offering, s.narrowed, s.dropped = without(s.offering, n), s.narrowed-countTerms(n.Neighbour), true
	s.providers, s.customers = without(s.providers, n), without(s.customers, n)
	if s.choose = s.choose || n.Relationship == tipp.Provider; n.peering != nil {
		s.peerings.remove(n)
	}
}

// Config returns the configuration that the Speaker was made with.
func (s *Speaker) Config() Config { return s.config }

// Chains returns the prefixes that the domain holds. The caller must not
// modify them.
func (s *Speaker) Chains() []tipp.Chain { return s.held }

// UpGraph returns the main topology database.
func (s *Speaker) UpGraph() tipp.UpGraph { return s.upGraph }

// Neighbour returns a neighbour's status as of the last Flush.
func (s *Speaker) Neighbour(name addressing.Domain) (Status, bool) {
	if n := s.neighbours[name.Fold()]; n != nil {
		return n.status(), true
	}
	return Status{}, false
}

// Neighbours returns every neighbour's status, in order of name.
func (s *Speaker) Neighbours() []Status {
	return convert(slices.SortedFunc(maps.Values(s.neighbours), byName), (*neighbour).status)
}
