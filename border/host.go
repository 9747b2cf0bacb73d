package border

import (
	"errors"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/border/internal/blocks"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/notary"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/internal/transport"
	"github.com/nira/nira/tipp"
)

// maxHostConnections leaves room for hosts that are reconnecting.
const maxHostConnections = blocks.Max + 256

// host is an agent's subscription.
type host struct {
	name   addressing.Domain
	block  uint16
	conn   *transport.Conn
	outbox *notary.Outbox
	feed   *speaker.Feed
}

func (h *host) update(s *speaker.Speaker) {
	for _, m := range h.feed.Update(s) {
		h.outbox.Send(m)
	}
}

// subscribe runs a host's connection to its end, if one of the seats is free.
func (r *router) subscribe(conn *transport.Conn, seats chan struct{}) {
	err := errors.New("the LAN has too many connections")
	select {
	case seats <- struct{}{}:
		err = r.serveHost(conn)
		<-seats
	default:
	}
	conn.Close(err)
	r.log.Info("host left", "address", conn.Remote.Addr(), "key", conn.Key, "reason", err)
}

func (r *router) serveHost(conn *transport.Conn) error {
	if !r.awaitOpening() {
		return errStopping
	}
	ours := tipp.Hello{From: r.domain, Role: tipp.Border}
	theirs, err := conn.Hello(ours)
	if err != nil {
		return err
	} else if !r.running.Load().Access.AdmitsHost(conn.Key, conn.Remote.Addr().Zone()) {
		return errHostRefused
	}
	block, err := r.blocks.Take(conn.Key, time.Now())
	if err != nil {
		return err
	}
	defer func() { r.blocks.Release(conn.Key, time.Now()) }()
	h := &host{theirs.From, block, conn, r.outbox("", conn), speaker.NewFeed(block)}
	r.log.Info("host joined", "name", h.name, "key", conn.Key, "block", block)
	r.loop.Post(func() {
		if old := r.hosts[conn.Key]; old != nil {
			go old.conn.Close(errors.New("another connection has this key; each host needs its own"))
		}
		_, tunnelled := r.tunnelledHost(conn.Remote.Addr().Zone())
		r.hosts[conn.Key], r.stale = h, r.stale || tunnelled // its block needs routes
		h.outbox.Send(ours)
		h.update(r.speaker)
		r.openAnnouncements(exposure.HostLink(block), conn)
		r.shareLinks()
	})
	defer r.loop.Post(func() {
		if r.closeAnnouncements(exposure.HostLink(block), conn); r.hosts[conn.Key] == h {
			delete(r.hosts, conn.Key)
		}
	})
	return r.hearHost(h)
}
