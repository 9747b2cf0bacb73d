package exposure

import (
	"crypto/ed25519"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/deadline"
)

// renewals is how many times in its life an announcement is signed again, so that one or two may fail.
const renewals = 3

// border is a host's one session.
const border Link = "border"

// Announcer is a host's part. It is not safe for concurrent use.
type Announcer struct {
	key      ed25519.PrivateKey
	lifetime time.Duration
	standing map[netip.Prefix]*Standing
	outboxes outboxes
	serial   int64
	renewAt  time.Time
}

// Standing is an announcement, and what the borders have said of it.
type Standing struct {
	Announcement
	Chain addressing.Segment
	// Receipt is of an earlier serial until the borders have answered a renewal, and is empty after a change.
	Receipt Receipt
	// Whole is the entries that the rules come to. Past MaxEntries, the host has aggregated them itself.
	Whole int
	// parting marks one that refuses nothing. It goes ahead of a withdrawal, which has no receipt.
	parting bool
}

// NewAnnouncer returns one with no rules and no session.
func NewAnnouncer(key ed25519.PrivateKey, lifetime time.Duration) *Announcer {
	return &Announcer{key: key, lifetime: lifetime, standing: map[netip.Prefix]*Standing{}, outboxes: newOutboxes()}
}

// Open reports a new session with the border.
func (h *Announcer) Open(now time.Time) {
	h.outboxes.open(border)
	h.renew(now)
}

// Close reports its end.
func (h *Announcer) Close() {
	h.outboxes.close(border)
	for _, s := range h.standing {
		s.Receipt = Receipt{}
	}
}

// Set gives the rules, and the chains of the LAN on which the host has a block.
func (h *Announcer) Set(now time.Time, t Table, chains []addressing.Segment, block uint16, ephemeral Ports) {
	old := h.standing
	h.standing = map[netip.Prefix]*Standing{}
	for _, chain := range chains {
		whole, needed := t.Announce(chain, Block(addressing.Address(chain.Prefix, block, 0)), ephemeral)
		a, _ := whole.Aggregate(MaxEntries)
		s := old[a.Destination]
		if s == nil && !needed {
			continue
		} else if s == nil || !s.Says(a) {
			s = &Standing{Announcement: a, Chain: chain, parting: !needed}
			h.sign(now, s)
		}
		h.standing[a.Destination], s.Whole = s, whole.Entries()
	}
	for block := range old {
		if h.standing[block] == nil {
			h.outboxes.announce(border, block)
		}
	}
}

func (h *Announcer) sign(now time.Time, s *Standing) {
	h.serial, s.Lifetime = max(h.serial+1, now.UnixMicro()), h.lifetime
	s.Announcement, h.renewAt = s.Sign(h.key, h.serial), deadline.Earliest(h.renewAt, now.Add(h.lifetime/renewals))
	h.outboxes.announce(border, s.Destination)
}

func (h *Announcer) renew(now time.Time) {
	h.renewAt = time.Time{}
	for _, s := range h.standing {
		h.sign(now, s)
	}
}

// Receive takes the border's receipts, and returns each verdict that is bad news.
func (h *Announcer) Receive(m Message) (news []Verdict) {
	for _, r := range m.Receipts {
		s := h.standing[r.Destination]
		// After a renewal, the last receipt stands until the next is whole.
		if s == nil || s.Serial != r.Serial || !r.Complete() && s.Receipt.Complete() && s.Receipt.Serial != r.Serial {
			continue
		}
		for _, v := range r.Verdicts {
			if v.Outcome != Enforced && !slices.Contains(s.Receipt.Verdicts, v) {
				news = append(news, v)
			}
		}
		if s.Receipt = r; s.parting && r.Complete() {
			delete(h.standing, s.Destination)
			h.outboxes.announce(border, s.Destination)
		}
	}
	return news
}

// Flush sends what is due, and returns when to call it again.
func (h *Announcer) Flush(now time.Time, send func(Message)) time.Time {
	if deadline.Due(h.renewAt, now) {
		h.renew(now)
	}
	return deadline.Earliest(h.renewAt, h.outboxes.flush(now, func(_ Link, m Message) { send(m) }, func(_ Link, block netip.Prefix) (Announcement, bool) {
		if s := h.standing[block]; s != nil {
			return s.Announcement, true
		}
		return Announcement{}, false
	}))
}

// Standing returns what is announced, in order.
func (h *Announcer) Standing() (all []Standing) {
	for _, s := range h.standing {
		if !s.parting {
			all = append(all, *s)
		}
	}
	slices.SortFunc(all, func(a, b Standing) int { return a.Destination.Compare(b.Destination) })
	return all
}

// Settled reports whether all that can be said has been said, and answered.
func (h *Announcer) Settled() bool {
	for _, s := range h.standing {
		if !s.Receipt.Complete() && h.outboxes.isOpen(border) {
			return false
		}
	}
	return true
}

// Dropper returns the first domain of a route whose border drops a packet, by what the receipts say.
func (s Standing) Dropper(route addressing.Path, p Packet) (addressing.Domain, bool) {
	for i, d := range route {
		at := slices.IndexFunc(s.Receipt.Verdicts, func(v Verdict) bool { return v.Domain.Is(d) })
		if at < 0 || s.Receipt.Verdicts[at].Outcome == Rejected {
			continue
		}
		known, holds := s.Announcement, true
		for _, below := range s.Receipt.Verdicts[:at+1] {
			known = known.For(below.Domain)
		}
		if v := s.Receipt.Verdicts[at]; v.Outcome == Aggregated {
			known, holds = known.Aggregate(v.Room)
		}
		if p.From = ""; i > 0 {
			p.From = route[i-1]
		}
		if holds && !NewFilter(known.Compile()).Passes(p) {
			return d, true
		}
	}
	return "", false
}
