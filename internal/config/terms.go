package config

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/tipp"
)

// Terms narrow a contract, as speaker.Terms says.
type Terms struct {
	Upstreams addressing.Path `yaml:"upstreams,omitempty"`
	ExposeTo  addressing.Path `yaml:"expose_to,omitempty"`
	Hide      []Hidden        `yaml:"hide,omitempty"`
	Scope     Scope           `yaml:"scope,omitempty"`
}

// TIPP returns nil if there are none.
func (t Terms) TIPP() *speaker.Terms {
	if len(t.Upstreams)+len(t.ExposeTo)+len(t.Hide)+len(t.Scope) == 0 {
		return nil
	}
	terms := &speaker.Terms{Upstreams: t.Upstreams, ExposeTo: t.ExposeTo, Scope: speaker.Scope(t.Scope)}
	for _, h := range t.Hide {
		from, to, _ := strings.Cut(string(h), "/")
		terms.Hide = append(terms.Hide, tipp.Link{From: addressing.Domain(from), To: addressing.Domain(to)})
	}
	return terms
}

// Hidden is a link, written as R1/B1, or a domain, for all its links.
type Hidden string

// UnmarshalText implements encoding.TextUnmarshaler.
func (h *Hidden) UnmarshalText(text []byte) error {
	*h = Hidden(text)
	for _, name := range strings.SplitN(string(text), "/", 2) {
		if _, err := addressing.ParseDomain(name); err != nil {
			return fmt.Errorf("%.70q is not valid; write a link as R1/B1, or a domain for all its links", text)
		}
	}
	return nil
}

// Scope is how far what a neighbour tells us is passed on.
type Scope speaker.Scope

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Scope) UnmarshalText(text []byte) error {
	if *s = Scope(text); *s != Scope(speaker.ScopeDomain) && *s != Scope(speaker.ScopeCustomers) {
		return fmt.Errorf("%.70q is not valid; use domain or customers", text)
	}
	return nil
}

func (b *Border) byName() map[addressing.Domain]*Neighbour {
	all := make(map[addressing.Domain]*Neighbour, len(b.Neighbours))
	for i := range b.Neighbours {
		all[b.Neighbours[i].Name.Fold()] = &b.Neighbours[i]
	}
	return all
}

func (n *Neighbour) customer() bool { return n.Relationship == Relationship(tipp.Customer) }

func (b *Border) checkTerms(doc *textfile.Document) {
	all := b.byName()
	for _, u := range b.Uplinks {
		all[u.Name.Fold()] = &Neighbour{Relationship: Relationship(tipp.Provider)}
	}
	expect := func(list *addressing.Path, key string, customers bool) {
		atMost(doc, (*[]addressing.Domain)(list), key, maxNamed)
		if *list != nil && len(*list) == 0 {
			doc.Failf(list, "%s is empty; name a domain, or leave the key out to mean all", key)
		}
		for i, name := range *list {
			// In a domain of several routers, it may be another's.
			if other := all[name.Fold()]; other == nil && b.Interior == nil || other != nil && other.customer() != customers {
				kind := "providers or peers"
				if customers {
					kind = "customers"
				}
				doc.Failf(&(*list)[i], "%s: %s is not one of our %s; correct the name", key, name, kind)
			}
		}
	}
	for i := range b.Neighbours {
		n := &b.Neighbours[i]
		if n.customer() && n.ExposeTo != nil || !n.customer() && (n.Upstreams != nil || n.Hide != nil) {
			doc.Failf(n, "%s is a %s; upstreams and hide are for a customer, and expose_to is for a provider or a peer", n.Name, cmp.Or(n.Relationship, "neighbour"))
		}
		expect(&n.Upstreams, "upstreams", false)
		expect(&n.ExposeTo, "expose_to", true)
		atMost(doc, &n.Hide, "hidden links", maxNamed)
	}
	for i := range b.Uplinks {
		expect(&b.Uplinks[i].ExposeTo, "expose_to", true)
	}
	CheckTransit(doc, &b.Transit)
	for i := range b.Transit {
		expect(&b.Transit[i], "transit", false)
		for _, u := range b.Uplinks {
			if b.Transit[i].Contains(u.Name) {
				doc.Failf(&b.Transit[i], "the uplink %s speaks no TIPP, so it cannot hear of a transit; name a neighbour", u.Name)
			}
		}
	}
}

// CheckTransit checks the form of a domain's offers.
func CheckTransit(doc *textfile.Document, offers *[]addressing.Path) {
	atMost(doc, offers, "offers of transit", tipp.MaxTransits)
	for i, pair := range *offers {
		if len(pair) != 2 || pair[0].Is(pair[1]) {
			doc.Failf(&(*offers)[i], "an offer of transit names two different neighbours, as in [[B1, R3]]")
		}
	}
}
