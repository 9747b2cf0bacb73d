package notary

import (
	"fmt"
	"slices"
	"time"

	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/trust"
	"github.com/nira/nira/tipp"
)

// hearing is the judging of one message: which parts of it stand.
type hearing struct {
	examiner
	verdict
	from     *Inspector
	accepted []trust.Statement
	rejected []refusal
}

type refusal struct {
	what string
	why  error
}

func (i *Inspector) hear() *hearing {
	roots := i.checker.roots.Load()
	h := &hearing{examiner: examiner{roots: roots, now: i.checker.now()}, verdict: verdict{roots: roots}, from: i}
	h.pay = func() { h.spend(1) }
	return h
}

func (h *hearing) spend(signatures int) {
	if h.from.Budget != nil {
		_ = h.from.Budget.WaitN(h.from.ctx, signatures) // fails only as the session ends
	}
}

func (v *verdict) include(until time.Time, untimely bool) {
	if v.untimely = v.untimely || untimely; !untimely {
		v.until = deadline.Earliest(v.until, until)
	}
}

func (h *hearing) report() {
	c := h.from.checker
	for _, r := range h.rejected {
		c.Reject(h.from.label(), r.what, r.why)
	}
	for i := 0; c.Accepted != nil && i < len(h.accepted); i++ {
		c.Accepted(h.from.Name, h.accepted[i])
	}
}

// excusesExpiry reports whether to keep what has expired, as unverified: a clock may be at
// fault, or we would be left with no way to the Core.
func (h *hearing) excusesExpiry(timelyUntil time.Time) bool {
	return h.from.disagrees(h.now) || !timelyUntil.After(h.now) && !h.from.checker.timely(h.from, h.now)
}

// stands examines some evidence, and reports whether what it is for may be used. That
// need not be verified.
func (h *hearing) stands(e *evidence, mustSign bool, what func() string) bool {
	until, err := h.examine(e)
	if fault := trust.FaultOf(err); fault == trust.Expired && !h.tolerant && h.excusesExpiry(h.timelyUntil) {
		x := h.examiner
		x.tolerant = true
		if until, err = x.examine(e); trust.FaultOf(err) == trust.Expired {
			return h.tolerate(e, err)
		}
	}
	switch fault := trust.FaultOf(err); {
	case err == nil:
		h.include(until, false)
		h.accepted = append(h.accepted, e.statements...)
		return true
	case fault == trust.Early, fault == trust.Expired && h.tolerant:
		return h.tolerate(e, err)
	case !mustSign && (fault == trust.Unsigned || fault == trust.UnknownRoot):
		return true
	case fault == trust.Forged && e.err == nil:
		h.spend(forgeryCost)
	case fault == trust.Expired:
		h.untimely = true
	}
	h.rejected = append(h.rejected, refusal{what(), err})
	return false
}

func (h *hearing) tolerate(e *evidence, err error) bool {
	h.untimely, h.accepted = true, append(h.accepted, e.statements...)
	h.from.checker.Warn("times from "+string(h.from.label()), fmt.Sprintf("routes through %s are kept, but unverified: %v; check the clocks", h.from.Name, err))
	return true
}

// message judges one that stays in force. One that its sender's role forbids is TIPP's to refuse.
func (h *hearing) message(m tipp.Message) tipp.Message {
	if h.examiner.roots == nil {
		return m
	}
	switch m := m.(type) {
	case tipp.Offer:
		if h.from.Role == tipp.Provider {
			m.Chains = h.chains(m.Chains, ofOffered, h.from.Certified)
		}
		return m
	case tipp.Assignment:
		// A host has no other source of addresses, so it drops only what is provably false.
		h.tolerant = true
		m.Chains = h.chains(m.Chains, ofLAN, false)
		return m
	case tipp.Notice:
		if h.timelyUntil = h.from.addresses.timelyUntil; m.Proof != "" && !h.stands(ofOne(m.Proof, peering(h.from.Name, h.from.To)), h.from.Certified, func() string { return "the peering" }) {
			m.Proof = ""
		}
		return m
	case tipp.Transits:
		h.timelyUntil = h.from.addresses.timelyUntil
		m.Offers = slices.DeleteFunc(slices.Clone(m.Offers), func(t tipp.Transit) bool {
			what, mustSign := func() string { return "transit through " + t.Far.Path.Join("/") }, h.from.Certified && h.from.Role != tipp.Border
			return !h.stands(ofOffered(t.Near), mustSign, what) || !h.stands(ofTransit(throughTo(t), len(t.Far.Path)-1), mustSign, what)
		})
		return m
	}
	return m
}

// chains takes those that are in their time first, since they decide the fate of the others.
func (h *hearing) chains(all []tipp.Chain, read func(tipp.Chain) *evidence, mustSign bool) []tipp.Chain {
	proofs, refused := make([]*evidence, len(all)), make([]bool, len(all))
	for i, c := range all {
		proofs[i] = read(c)
	}
	for _, late := range []bool{false, true} {
		for i, c := range all {
			if proofs[i].lapsed(h.now) != late {
				continue
			}
			before := h.verdict
			h.until, h.untimely = time.Time{}, false
			refused[i] = !h.stands(proofs[i], mustSign, func() string { return fmt.Sprintf("the chain %s of %s", c.Path.Join("/"), c.Prefix) })
			if !c.Peering() && h.until.After(h.timelyUntil) {
				h.timelyUntil = h.until
			}
			h.until, h.untimely = deadline.Earliest(h.until, before.until), h.untimely || before.untimely
		}
	}
	var standing []tipp.Chain
	for i, c := range all {
		if trust.FaultOf(proofs[i].err) == trust.Unsigned {
			c.Proof = "" // so that nobody signs on top of half a proof
		}
		if !refused[i] {
			standing = append(standing, c)
		}
	}
	return standing
}

func (e *evidence) lapsed(now time.Time) bool {
	return slices.ContainsFunc(e.statements, func(s trust.Statement) bool { return s.Expires <= now.Unix() })
}

// records leaves in force the last good record of a link whose new one is rejected. TIPP believes
// a customer or a peer only about the link to it, for which the session vouches.
func (h *hearing) records(m tipp.Topology) tipp.Topology {
	i, marks := h.from, h.from.checker.marks
	if h.examiner.roots == nil || i.Role != tipp.Provider && i.Role != tipp.Border {
		return m
	}
	// A host keeps a chain that has expired, and so needs the news of its links.
	h.timelyUntil, h.tolerant = i.addresses.timelyUntil, i.Role == tipp.Border
	m.Set = slices.DeleteFunc(slices.Clone(m.Set), func(r tipp.Record) bool {
		if i.Role == tipp.Provider && r.From.Is(i.Name) && r.To.Is(i.To) {
			return false
		}
		e, before := ofOne(r.Proof, record(r)), len(h.accepted)
		if e.err == nil {
			e.err = marks.check(i.label().Fold(), e.statements[0], h.now)
		}
		stands := h.stands(e, i.Certified, func() string { return fmt.Sprintf("the record of the link from %s to %s", r.From, r.To) })
		if len(h.accepted) > before {
			marks.set(i.label().Fold(), e.statements[0])
		}
		return !stands
	})
	return m
}
