package exposure

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
)

// Place is where a name is on one chain. Its Path is empty if that is not known.
type Place struct {
	// The Prefix of a domain has its customers too, and Own only its own hosts.
	addressing.Segment
	Own netip.Prefix `json:"own"`
}

// Places has those of each name, folded.
type Places map[Source][]Place

// Scope is who may reach a service. Rules that say the same share one.
type Scope struct {
	// Sources is empty if nobody may. For a service with a Region, it is only a bound on To.
	Sources Sources
	Region  addressing.Path
	inside  []Place
}

// To returns the sources that may reach the service on a chain of its host's LAN. In a region, those
// are the ones whose route stays inside: a source's address names its half of the route.
func (s *Scope) To(chain addressing.Segment) Sources {
	if s.Region == nil {
		return s.Sources
	}
	inside := []netip.Prefix{chain.Prefix}
	for _, p := range s.inside {
		if route, ok := addressing.Route(p.Segment, chain); ok && !slices.ContainsFunc(route, func(d addressing.Domain) bool { return !s.Region.Contains(d) }) {
			inside = append(inside, p.Own)
		}
	}
	return s.Sources.intersect(Union(inside...))
}

// newScope takes the host's own domain into a region, and that of each source that is named.
func newScope(r Rule, places Places, home addressing.Domain) *Scope {
	s := &Scope{}
	if len(r.From) == 0 && !r.Block {
		s.Sources = Anyone()
	}
	region := append(addressing.Path{home}, r.Through...)
	for _, from := range r.From {
		if p, literal := from.Prefix(); literal {
			s.Sources = append(s.Sources, onWire(p)...)
		}
		for _, p := range places[from.Fold()] {
			s.Sources, region = append(s.Sources, p.Prefix), append(region, p.Path[max(0, len(p.Path)-1):]...)
		}
	}
	if s.Sources = Union(s.Sources...); len(r.Through) == 0 {
		return s
	}
	for _, d := range region {
		if d != "" && !s.Region.Contains(d) && len(s.Region) < MaxRegion {
			s.Region = append(s.Region, d)
		}
	}
	for _, name := range r.Names() {
		s.inside = append(s.inside, places[name.Fold()]...)
	}
	return s
}

// Match is what decides for a port. Its Rule is nil if none does.
type Match struct {
	Rule *Rule
	*Scope
}

// Table is a host's rules, with their names looked up and the longest match found for each port.
type Table struct {
	Closed bool
	// Matches is in order, and has every port.
	Matches []Stretch[Match]
	// Scopes has that of each rule, even of one that is the longest match for no port.
	Scopes map[Ports]*Scope
}

// Resolve returns the table of a host in a domain. The rule with the fewest ports wins, and of two as wide, a block.
func Resolve(rules Rules, places Places, home addressing.Domain) Table {
	open, scopes, ofRules := &Scope{Sources: Anyone()}, map[string]*Scope{}, map[Ports]*Scope{}
	ranges, rest := []Stretch[Match]{{Port(0, AgentPort), Match{Scope: open}}}, Match{Scope: open}
	if rules.Closed {
		rest.Scope = &Scope{}
	}
	for i, r := range rules.Services {
		key := fmt.Sprint(r.From, r.Through, r.Block)
		if scopes[key] == nil {
			scopes[key] = newScope(r, places, home)
		}
		ranges, ofRules[r.Port] = append(ranges, Stretch[Match]{r.Port, Match{&rules.Services[i], scopes[key]}}), scopes[key]
	}
	rank := map[bool]int{false: 1}
	slices.SortFunc(ranges[1:], func(a, b Stretch[Match]) int {
		return cmp.Or(cmp.Compare(a.size(), b.size()), cmp.Compare(rank[a.Value.Rule.Block], rank[b.Value.Rule.Block]), a.Compare(b.Ports))
	})
	return Table{rules.Closed, overlay(ranges, rest), ofRules}
}

// Find returns what decides for a port of TCP or UDP.
func (t Table) Find(protocol uint8, number uint16) Match { return find(t.Matches, protocol, number) }

// Announce returns what to say of a block on a chain, less its times and signature, and whether that would refuse anything.
func (t Table) Announce(chain addressing.Segment, block netip.Prefix, ephemeral Ports) (Announcement, bool) {
	a := Announcement{Destination: block, Closed: t.Closed, Ephemeral: ephemeral}
	byScope, byContent := map[*Scope]int{}, map[string]int{} // places in a.Services, from 1
	for _, m := range t.Matches {
		at, seen := byScope[m.Value.Scope]
		if !seen {
			s := Service{Sources: m.Value.To(chain).withLocators(), Region: m.Value.Region}
			usual := t.Closed && len(s.Sources) == 0 || !t.Closed && s.Sources.All()
			if content := fmt.Sprint(s.Sources, s.Region); !usual {
				if byContent[content] == 0 {
					a.Services, byContent[content] = append(a.Services, s), len(a.Services)+1
				}
				at = byContent[content]
			}
			byScope[m.Value.Scope] = at
		}
		if at > 0 {
			a.Services[at-1].Ports = append(a.Services[at-1].Ports, m.Ports)
		}
	}
	for i, s := range a.Services {
		a.Services[i].Ports = joinPorts(s.Ports)
	}
	return a, a.Closed || len(a.Services) > 0
}
