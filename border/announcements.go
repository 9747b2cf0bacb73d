package border

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"golang.org/x/time/rate"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/fib"
	"github.com/nira/nira/internal/notary"
	"github.com/nira/nira/internal/transport"
	"github.com/nira/nira/tipp"
)

// This file carries what hosts expose up their chains, and gives it to the forwarder.

type announcementSide struct {
	*exposure.Relay
	sessions  map[exposure.Link]*transport.Conn
	filter    *exposure.Filter // as the forwarder has it
	hierarchy exposure.Hierarchy
}

func newAnnouncements(cfg *config.Border) announcementSide {
	return announcementSide{Relay: exposure.NewRelay(cfg.Domain), sessions: map[exposure.Link]*transport.Conn{}}
}

func (r *router) adoptQuotas(cfg *config.Border) {
	h := &r.announcements.hierarchy
	h.Aggregate, h.Quotas = cfg.Announcements.Aggregate || cfg.Core != nil, map[exposure.Link]int{}
	h.HostQuota, h.CustomerQuota = cfg.Announcements.Quotas()
	for _, n := range cfg.Neighbours {
		if n.Quota != nil {
			h.Quotas[exposure.NeighbourLink(n.Name)] = *n.Quota
		}
	}
}

// reviewAnnouncements follows new tables.
func (r *router) reviewAnnouncements(now time.Time) {
	h := &r.announcements.hierarchy
	h.Chains, h.Customer = r.speaker.Chains(), fib.Customers(r.tables)
	r.announcements.Review(*h)
	r.refuse(now)
}

func (r *router) openAnnouncements(l exposure.Link, conn *transport.Conn) {
	r.announcements.sessions[l] = conn
	r.announcements.Open(time.Now(), l)
}

func (r *router) closeAnnouncements(l exposure.Link, conn *transport.Conn) {
	if r.announcements.sessions[l] == conn {
		delete(r.announcements.sessions, l)
		r.announcements.Close(l)
	}
}

// hearNeighbour checks signatures in the session's own goroutine.
func (r *router) hearNeighbour(n *neighbour, conn *transport.Conn, inspector *notary.Inspector, s tipp.Services) error {
	m, err := exposure.Decode(s, n.is)
	if err == nil {
		m.Check(inspector.Announced)
		r.loop.Post(func() { r.hearAnnouncements(exposure.NeighbourLink(n.hello.To), conn, m) })
	}
	return err
}

func (r *router) hearAnnouncements(l exposure.Link, conn *transport.Conn, m exposure.Message) {
	if r.announcements.sessions[l] == conn {
		r.announcements.Receive(time.Now(), l, m)
	}
}

// hearHost returns why a host's session has ended.
func (r *router) hearHost(h *host) error {
	pace, signatures := rate.NewLimiter(messageRate, messageBurst), notary.NewBudget()
	for {
		received, err := h.conn.Receive()
		if err != nil {
			return err
		}
		s, ok := received.(tipp.Services)
		if !ok {
			return fmt.Errorf("a host may only announce its services, and this one sent %T", received)
		} else if pace.Wait(r.ctx) != nil {
			return errStopping
		}
		m, err := exposure.Decode(s, tipp.Host)
		if err != nil {
			return err
		}
		m.Check(func(a exposure.Announcement) error {
			if !bytes.Equal(a.Key, h.conn.Key[:]) {
				return errors.New("it is signed by another key than the session's")
			}
			return errors.Join(signatures.Wait(r.ctx), a.Verify())
		})
		r.loop.Post(func() { r.hearAnnouncements(exposure.HostLink(h.block), h.conn, r.vouch(h, m)) })
	}
}

func (r *router) vouch(h *host, m exposure.Message) exposure.Message {
	for i, a := range m.Set {
		if c, held := r.announcements.hierarchy.ChainOf(a.Destination); held && r.announcements.hierarchy.Holds(exposure.HostLink(h.block), a.Destination) {
			m.Set[i].Voucher = r.trust.notary.Vouch(a, c, r.config.SlotBits)
		}
	}
	return m
}

// refuse hands the forwarder its filter, and reports whether that is a new one.
func (r *router) refuse(now time.Time) bool {
	old := r.announcements.filter
	r.announcements.filter = r.announcements.Filter(now)
	r.kernel.Refuse(r.announcements.filter)
	return old != r.announcements.filter
}

func (r *router) announce(now time.Time) time.Time {
	return r.announcements.Flush(now, func(l exposure.Link, m exposure.Message) {
		r.announcements.sessions[l].SendLater(func() tipp.Message { return m.Encode() })
	})
}

func (r *router) describeAnnouncements() (list []api.Announcement) {
	for _, h := range r.announcements.Holdings() {
		from := string(h.From)
		if n := r.neighbours[addressing.Domain(from)]; n != nil {
			from = string(n.Name)
		}
		list = append(list, api.Announcement{Destination: h.Destination, From: from, Closed: h.Closed, Entries: h.Entries(), Outcome: h.Verdict.Outcome, Expires: h.Expires})
	}
	return list
}
