package border

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/nira/nira/border/internal/contracts"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/notary"
	"github.com/nira/nira/internal/transport"
	"github.com/nira/nira/tipp"
)

// Both ends dial, so that one that restarts need not wait to be missed. The end
// with the lower key arbitrates: its hello admits a connection.
const (
	// headStart, for the end with the lower name, usually lets its connection be the only one.
	headStart = 100 * time.Millisecond
	// crossing is the age under which a session wins over a new connection.
	// Past it, a new one means that the neighbour has lost the old.
	crossing = time.Second

	firstRetry, lastRetry = 100 * time.Millisecond, 5 * time.Second
	// steady is how long a session must last to clear the backoff.
	steady = 10 * time.Second

	// A neighbour's messages are read at so many a second, after a burst. Each may cost a
	// write to disk and new tables, and a connection counts as several.
	messageRate, messageBurst, connectionCost = 10, 200, 5
	// maxConnections may be open to one neighbour at once.
	maxConnections = 4
	// So many handshakes with customers start in a second, in each direction, after a burst.
	// Thousands at once would all run out of time, and start again.
	handshakeRate, handshakeBurst = 200, 100
)

var (
	errCrossed  = transport.Interruption("two connections crossed, and the other one stays")
	errStopping = transport.Interruption("the border is stopping")
	errMoved    = transport.Interruption("the session is moving to another link, or to new keys")
)

// neighbour is the state of the session with an adjacent domain.
type neighbour struct {
	contracts.Contract
	// These never change, so any goroutine may read them.
	hello      tipp.Hello
	pinned     keys.Public // zero if it is known by its certificate
	is         tipp.Relationship
	customer   bool
	pace       *rate.Limiter
	knocks     *rate.Limiter
	signatures *rate.Limiter
	seats      chan struct{}

	adjacency *adjacency
	conn      *transport.Conn // nil while there is no session
	outbox    *notary.Outbox  // of conn
	link      int             // of conn, or of the attempt
	since     time.Time
	stopDial  context.CancelFunc // nil unless dialling
	backoff   time.Duration
	failure   string // why the last session or attempt ended
	// heldUntil is set while the link is taken to work, though there is no session.
	heldUntil time.Time
}

func (r *router) newNeighbour(c contracts.Contract) *neighbour {
	return &neighbour{
		Contract: c, hello: r.speaker.Config().HelloTo(c.Neighbour()), pinned: c.Key, is: c.Relationship, signatures: notary.NewBudget(), customer: c.Relationship == tipp.Customer,
		pace: rate.NewLimiter(messageRate, messageBurst), knocks: rate.NewLimiter(messageRate, messageBurst/connectionCost), seats: make(chan struct{}, maxConnections),
	}
}

// interrupt ends a connection whose link may well go on forwarding, as across a restart.
func (r *router) interrupt(n *neighbour, reason error) {
	if status, _ := r.speaker.Neighbour(n.Name); !status.Up || r.config.RestartGrace == 0 {
		r.endSession(n, reason)
	} else if n.hangUp(reason); n.heldUntil.IsZero() {
		r.hold(n, time.Now())
	}
	r.dial(n)
}

func (r *router) hold(n *neighbour, now time.Time) {
	n.heldUntil = now.Add(r.config.RestartGrace)
	r.doubt(n.adjacency)
}

// endSession stops whatever connection or attempt there is.
func (r *router) endSession(n *neighbour, reason error) {
	n.hangUp(reason)
	r.failed, n.heldUntil = r.failed || !n.customer, time.Time{}
	r.speaker.SessionDown(time.Now(), n.Name)
}

func (n *neighbour) hangUp(reason error) {
	if n.stopDial != nil {
		n.stopDial()
	}
	if n.conn != nil {
		go n.conn.Close(reason)
	}
	n.conn, n.stopDial = nil, nil
}

// dial starts an attempt, if the neighbour needs one.
func (r *router) dial(n *neighbour) {
	if !n.adjacency.works || n.conn != nil || n.stopDial != nil {
		return
	}
	wait := n.backoff
	if n.Name.Fold() < r.domain.Fold() {
		wait += headStart
	}
	n.backoff = min(max(2*n.backoff, firstRetry), lastRetry)
	attempt, stop := context.WithCancel(r.ctx)
	link := n.adjacency.link()
	remote := netip.AddrPortFrom(link.Address.WithZone(string(link.Interface)), tipp.Port)
	n.stopDial, n.link = stop, n.adjacency.active
	go func() {
		if n.customer && !r.awaitOpening() || !loop.Sleep(attempt, wait) || n.customer && r.dialling.Wait(attempt) != nil {
			return
		}
		conn, err := r.endpoint.Dial(attempt, remote)
		if err == nil {
			r.converse(n, conn)
		}
		r.loop.Post(func() {
			if attempt.Err() != nil {
				return // a session, or the carrier's loss, has overtaken it
			}
			n.hangUp(nil)
			if err != nil {
				r.noteFailure(n, fmt.Errorf("%s does not answer: %w", remote, err))
			}
			// Silence calls for no long pause; but customers are many, and each dials us anyway.
			if err != nil && !n.customer && !errors.Is(err, transport.ErrBusy) {
				n.backoff = firstRetry
			}
			r.dial(n)
		})
	}()
}

// answer decides whether to start a handshake.
func (r *router) answer(from netip.Addr) bool {
	neighbours := r.byInterface.Load()
	if neighbours == nil {
		return false
	}
	n := (*neighbours)[from.Zone()]
	return n == nil || n.knocks.Allow() && (!n.customer || r.answering.Allow())
}

// accept sorts incoming connections by the interface that they came on.
func (r *router) accept(ctx context.Context) error {
	seats := make(chan struct{}, maxHostConnections)
	for {
		conn, err := r.endpoint.Accept(ctx)
		if errors.Is(err, context.Canceled) {
			return nil
		} else if err != nil {
			return fmt.Errorf("accepting TIPP sessions: %w", err)
		}
		// Only a link-local address has a zone, so nothing remote gets further.
		zone := conn.Remote.Addr().Zone()
		if n := (*r.byInterface.Load())[zone]; n != nil {
			go r.converse(n, conn)
		} else if key, tunnelled := r.tunnelledHost(zone); r.hasHosts(zone) && (!tunnelled || key == conn.Key) {
			go r.subscribe(conn, seats)
		} else {
			go conn.Close(errors.New("no neighbour is configured on this link"))
		}
	}
}

// converse runs one connection to its end.
func (r *router) converse(n *neighbour, conn *transport.Conn) {
	select {
	case n.seats <- struct{}{}:
		defer func() { <-n.seats }()
	default:
		conn.Close(transport.Interruption("there are too many connections on this link"))
		return
	}
	inspector := r.inspector(n, conn)
	defer inspector.Close()
	err := n.pace.WaitN(r.ctx, connectionCost)
	if err == nil && (!n.customer || r.awaitOpening()) {
		err = r.greet(n, conn, inspector)
	}
	for err == nil && r.ctx.Err() == nil {
		var m tipp.Message
		if m, err = conn.Receive(); err != nil || n.pace.Wait(r.ctx) != nil {
			break
		} else if s, ok := m.(tipp.Services); ok {
			err = r.hearNeighbour(n, conn, inspector, s)
		} else {
			err = inspector.Take(m)
		}
	}
	if r.ctx.Err() != nil {
		err = errStopping
	}
	conn.Close(err)
	r.loop.Post(func() { r.lost(n, conn, err) })
}

func (r *router) greet(n *neighbour, conn *transport.Conn, inspector *notary.Inspector) error {
	if !n.pinned.IsZero() && conn.Key != n.pinned {
		return fmt.Errorf("wrong key: %s expects %s to have %s, and found %s; correct the key in its configuration", n.hello.From, n.hello.To, n.pinned, conn.Key)
	}
	own, outbox := keys.PublicOf(r.running.Load().Key), r.outbox(n.hello.To, conn)
	arbiter := string(own[:]) < string(conn.Key[:])
	if !arbiter {
		outbox.Send(n.hello)
	}
	if theirs, err := conn.Hello(n.hello); err != nil {
		return err
	} else if err := inspector.Take(theirs); err != nil {
		return err
	}
	var refusal error
	if err := r.loop.Call(func() { refusal = r.admit(n, conn, outbox, arbiter) }); err != nil {
		return errStopping
	}
	return refusal
}

func (r *router) admit(n *neighbour, conn *transport.Conn, outbox *notary.Outbox, arbiter bool) error {
	link := slices.IndexFunc(n.adjacency.links, func(l config.Link) bool { return string(l.Interface) == conn.Remote.Addr().Zone() })
	switch {
	case r.neighbours[n.Name.Fold()] != n || link < 0:
		return transport.Interruption("the contract has changed")
	case !n.adjacency.carrier[link]:
		return transport.Interruption("the link has no carrier")
	case arbiter && n.conn != nil && time.Since(n.since) < crossing:
		return errCrossed
	case arbiter:
		outbox.Send(n.hello)
	case outbox.Stale():
		outbox.Renew()
	}
	n.hangUp(transport.Interruption("a newer connection replaces this one"))
	n.conn, n.outbox, n.link, n.since, n.failure, n.heldUntil = conn, outbox, link, time.Now(), "", time.Time{}
	r.openAnnouncements(exposure.NeighbourLink(n.Name), conn)
	if status, _ := r.speaker.Neighbour(n.Name); status.Up {
		r.speaker.Resume(n.since, n.Name)
	} else {
		r.speaker.SessionUp(n.since, n.Name)
	}
	return nil
}

func (r *router) receive(n *neighbour, conn *transport.Conn, m tipp.Message) {
	if n.conn == conn {
		if err := r.speaker.Receive(n.Name, m); err != nil {
			r.lost(n, conn, err)
		}
	}
}

// lost follows the end of a connection, which need not be the session's.
func (r *router) lost(n *neighbour, conn *transport.Conn, reason error) {
	if r.closeAnnouncements(exposure.NeighbourLink(n.Name), conn); r.neighbours[n.Name.Fold()] != n {
		return
	} else if n.conn == conn && time.Since(n.since) > steady {
		n.backoff = 0
	}
	switch _, interrupted := errors.AsType[transport.Interruption](reason); {
	case n.conn == conn && interrupted:
		r.interrupt(n, reason)
	case n.conn == conn || !n.heldUntil.IsZero() && !interrupted && r.isOf(n, conn.Key): // a refusal is no restart
		r.endSession(n, reason)
		r.dial(n)
	}
	if n.adjacency.works && (n.conn == nil || !r.isOf(n, conn.Key)) && !strings.Contains(reason.Error(), errCrossed.Error()) {
		r.noteFailure(n, reason)
	}
}

// noteFailure logs a reason once, however often it recurs.
func (r *router) noteFailure(n *neighbour, reason error) {
	if reason.Error() != n.failure {
		n.failure = reason.Error()
		r.log.Warn("no session", "neighbour", n.Name, "reason", reason)
	}
}

// closeSessions tells neighbours and hosts that the border is stopping.
func (r *router) closeSessions() {
	var closing sync.WaitGroup
	for _, n := range r.neighbours {
		if n.conn != nil {
			closing.Go(func() { n.conn.Close(errStopping) })
		}
	}
	for _, h := range r.hosts {
		closing.Go(func() { h.conn.Close(errStopping) })
	}
	closing.Wait()
}
