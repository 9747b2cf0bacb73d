package config

import (
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/tipp"
)

const maxMatches = 4096 // in one list

// Rules admit whoever fits no item of Deny and, if Allow has any, one of those. An item
// fits if all that it gives is so.
type Rules[Match comparable] struct {
	Allow []Match `yaml:"allow,omitempty"`
	Deny  []Match `yaml:"deny,omitempty"`
}

func (r Rules[Match]) admit(fits func(Match) bool) bool {
	return !slices.ContainsFunc(r.Deny, fits) && (len(r.Allow) == 0 || slices.ContainsFunc(r.Allow, fits))
}

func (r *Rules[Match]) check(doc *textfile.Document, each func(*Match)) {
	if r.Allow != nil && len(r.Allow) == 0 { // as when its last item is taken out
		doc.Failf(&r.Allow, "allow is empty; list whom it admits, or remove it to admit everyone")
	}
	for _, list := range []*[]Match{&r.Allow, &r.Deny} {
		atMost(doc, list, "items", maxMatches)
		for i := range *list {
			if (*list)[i] == *new(Match) {
				doc.Failf(&(*list)[i], "the item is empty, and would fit anyone; say whom it means")
			}
			each(&(*list)[i])
		}
	}
}

// BorderAccess says who may be a neighbour, and who may subscribe.
type BorderAccess struct {
	Neighbours Rules[NeighbourMatch] `yaml:"neighbours,omitempty"`
	Hosts      Rules[HostMatch]      `yaml:"hosts,omitempty"`
}

// NeighbourMatch describes a neighbour. Root is that of its certificate.
type NeighbourMatch struct {
	Name         addressing.Domain `yaml:"name,omitempty"`
	Key          keys.Public       `yaml:"key,omitempty"`
	Root         addressing.Domain `yaml:"root,omitempty"`
	Relationship Relationship      `yaml:"relationship,omitempty"`
}

// HostMatch describes a host. It has no name, since a host may give any.
type HostMatch struct {
	Key       keys.Public `yaml:"key,omitempty"`
	Interface Interface   `yaml:"interface,omitempty"`
}

func (a *BorderAccess) check(doc *textfile.Document, roots bool) {
	a.Hosts.check(doc, func(*HostMatch) {})
	a.Neighbours.check(doc, func(m *NeighbourMatch) {
		if m.Root != "" && !roots {
			doc.Failf(m, "the item names a root, and there are none; add trust.roots")
		}
	})
}

func unsetOr[T comparable](rule, actual T) bool { return rule == *new(T) || rule == actual }

// AdmitsNeighbour takes an empty root for one with no certificate.
func (a BorderAccess) AdmitsNeighbour(name addressing.Domain, key keys.Public, root addressing.Domain, is tipp.Relationship) bool {
	return a.Neighbours.admit(func(m NeighbourMatch) bool {
		return unsetOr(m.Name.Fold(), name.Fold()) && unsetOr(m.Key, key) && unsetOr(m.Root.Fold(), root.Fold()) && unsetOr(m.Relationship, Relationship(is))
	})
}

// AdmitsHost judges one that has come on an interface.
func (a BorderAccess) AdmitsHost(key keys.Public, device string) bool {
	return a.Hosts.admit(func(m HostMatch) bool { return unsetOr(m.Key, key) && unsetOr(m.Interface, Interface(device)) })
}

// AgentAccess says who may open a session.
type AgentAccess struct {
	Peers Rules[PeerMatch] `yaml:"peers,omitempty"`
}

// PeerMatch describes another agent.
type PeerMatch struct {
	Key    keys.Public       `yaml:"key,omitempty"`
	Name   Pattern           `yaml:"name,omitempty"`
	Domain addressing.Domain `yaml:"domain,omitempty"`
}

// AdmitsPeer takes the name that NRLS vouches for, and the verified chain of the address
// that the peer has come from. Either may be empty.
func (a AgentAccess) AdmitsPeer(key keys.Public, name Name, chain addressing.Path) bool {
	return a.Peers.admit(func(m PeerMatch) bool {
		return unsetOr(m.Key, key) && (m.Name == "" || name != "" && m.Name.covers(name)) && (m.Domain == "" || chain.Contains(m.Domain))
	})
}
