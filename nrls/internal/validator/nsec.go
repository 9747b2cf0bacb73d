package validator

import (
	"slices"

	"github.com/nira/nira/nrls/internal/records"
)

// span is an NSEC record.
type span struct {
	owner, next records.Name
	types
}

type nsecProof []span

// around returns the span that a name lies within.
func (p nsecProof) around(name records.Name) (span, bool) {
	i := slices.IndexFunc(p, func(s span) bool {
		last := s.owner.In(s.next) // it leads back to the apex
		return s.owner.Compare(name) < 0 && (name.Compare(s.next) < 0 || last && name.In(s.next)) && (!name.In(s.owner) || !s.final())
	})
	if i < 0 {
		return span{}, false
	}
	return p[i], true
}

func (p nsecProof) match(name records.Name) (types, bool) {
	if i := slices.IndexFunc(p, func(s span) bool { return s.owner == name }); i >= 0 {
		return p[i].types, true
	}
	s, found := p.around(name)
	return nil, found && s.next.In(name) // it only has names below it
}

func (p nsecProof) cover(name records.Name) (optOut, ok bool) {
	s, found := p.around(name)
	return false, found && !s.next.In(name)
}

func (p nsecProof) encloser(name records.Name) (records.Name, bool) {
	s, found := p.around(name)
	above := name
	for found && !s.owner.In(above) && !s.next.In(above) {
		above = above.Parent()
	}
	return above, above != name
}
