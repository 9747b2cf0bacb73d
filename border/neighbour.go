package border

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/nira/nira/border/internal/contracts"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/transport"
	"github.com/nira/nira/tipp"
)

// Both ends dial, so that one that restarts need not wait to be missed. The end
// with the lower key arbitrates: its hello admits a connection.
const (
	// headStart usually lets the arbiter's connection be the only one.
	headStart = 100 * time.Millisecond
	// crossing is the age under which a session wins over a new connection.
	// Past it, a new one means that the neighbour has lost the old.
	crossing = time.Second

	firstRetry, lastRetry = 100 * time.Millisecond, 5 * time.Second
	// steady is how long a session must last to clear the backoff.
	steady = 10 * time.Second
)

var errCrossed = errors.New("two connections crossed, and the other one stays")

// neighbour is the state of the session with an adjacent domain.
type neighbour struct {
	contracts.Contract
	// These never change, so any goroutine may read them.
	hello   tipp.Hello
	remote  netip.AddrPort
	pinned  keys.Public
	arbiter bool

	carrier  bool
	conn     *transport.Conn // nil while there is no session
	since    time.Time
	stopDial context.CancelFunc // nil unless dialling
	backoff  time.Duration
	failure  string // why the last session or attempt ended
}

func (r *router) addNeighbours(stored []contracts.Contract) error {
	own := keys.PublicOf(r.config.Key)
	for _, c := range stored {
		if err := r.speaker.Add(c.Neighbour(), c.Memory); err != nil {
			return err
		}
		r.neighbours[c.Name.Fold()] = &neighbour{
			Contract: c, hello: r.speaker.Config().HelloTo(c.Neighbour()), pinned: c.Key, arbiter: string(own[:]) < string(c.Key[:]),
			remote: netip.AddrPortFrom(c.Address.WithZone(c.Interface), tipp.Port),
		}
		r.byInterface[c.Interface] = r.neighbours[c.Name.Fold()]
		r.ports.Neighbours[c.Name.Fold()] = forwarder.Port{Interface: c.Interface, Address: c.Address}
		if !c.Ends.IsZero() {
			r.log.Warn("the neighbour has left the configuration, and is in its grace period", "neighbour", c.Name, "ends", c.Ends)
		}
	}
	return nil
}

func (r *router) removeNeighbour(n *neighbour, reason error) {
	r.log.Info("contract ended", "neighbour", n.Name)
	n.carrier = false
	r.endSession(n, reason)
	delete(r.neighbours, n.Name.Fold())
	delete(r.ports.Neighbours, n.Name.Fold())
	delete(r.reported, n.Name)
}

func (r *router) setCarrier(ctx context.Context, n *neighbour, up bool) {
	if n.carrier == up {
		return
	}
	n.carrier, n.backoff = up, 0
	if up {
		n.failure = ""
		r.dial(ctx, n)
	} else {
		r.endSession(n, errors.New("the carrier is lost"))
	}
}

// endSession stops whatever connection or attempt there is.
func (r *router) endSession(n *neighbour, reason error) {
	n.hangUp(reason)
	r.failed = true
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
func (r *router) dial(ctx context.Context, n *neighbour) {
	if !n.carrier || n.conn != nil || n.stopDial != nil {
		return
	}
	wait := n.backoff
	if !n.arbiter {
		wait += headStart
	}
	n.backoff = min(max(2*n.backoff, firstRetry), lastRetry)
	attempt, stop := context.WithCancel(ctx)
	n.stopDial = stop
	go func() {
		if !loop.Sleep(attempt, wait) {
			return
		}
		conn, err := r.endpoint.Dial(attempt, n.remote)
		if err == nil {
			r.converse(ctx, n, conn)
		}
		r.loop.Post(func() {
			if attempt.Err() != nil {
				return // a session, or the carrier's loss, has overtaken it
			}
			n.hangUp(nil)
			if err != nil {
				r.noteFailure(n, fmt.Errorf("%s does not answer: %w", n.remote, err))
				n.backoff = firstRetry // only a refusal calls for a long pause
			}
			r.dial(ctx, n)
		})
	}()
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
		if n := r.byInterface[zone]; n != nil {
			go r.converse(ctx, n, conn)
		} else if zone != "" && zone == string(r.config.LAN) {
			go r.subscribe(conn, seats)
		} else {
			go conn.Close(errors.New("no neighbour is configured on this link"))
		}
	}
}

// converse runs one connection to its end.
func (r *router) converse(ctx context.Context, n *neighbour, conn *transport.Conn) {
	err := r.greet(n, conn)
	for err == nil {
		var m tipp.Message
		if m, err = conn.Receive(); err == nil {
			r.loop.Post(func() { r.receive(ctx, n, conn, m) })
		}
	}
	conn.Close(err)
	r.loop.Post(func() { r.lost(ctx, n, conn, err) })
}

func (r *router) greet(n *neighbour, conn *transport.Conn) error {
	if conn.Key != n.pinned {
		return fmt.Errorf("wrong key: %s expects %s to have %s, and found %s; correct the key in its configuration", n.hello.From, n.hello.To, n.pinned, conn.Key)
	}
	if !n.arbiter {
		conn.Send(n.hello)
	}
	if _, err := conn.Hello(n.hello); err != nil {
		return err
	}
	var refusal error
	if err := r.loop.Call(func() { refusal = r.admit(n, conn) }); err != nil {
		return err
	}
	return refusal
}

func (r *router) admit(n *neighbour, conn *transport.Conn) error {
	switch {
	case r.neighbours[n.Name.Fold()] != n:
		return errors.New("the contract has ended")
	case !n.carrier:
		return errors.New("the link has no carrier")
	case n.arbiter && n.conn != nil && time.Since(n.since) < crossing:
		return errCrossed
	case n.arbiter:
		conn.Send(n.hello)
	}
	n.hangUp(errors.New("a newer connection replaces this one"))
	n.conn, n.since, n.failure = conn, time.Now(), ""
	r.speaker.SessionUp(n.since, n.Name)
	return nil
}

func (r *router) receive(ctx context.Context, n *neighbour, conn *transport.Conn, m tipp.Message) {
	if n.conn == conn {
		if err := r.speaker.Receive(n.Name, m); err != nil {
			r.lost(ctx, n, conn, err)
		}
	}
}

// lost follows the end of a connection, which need not be the session's.
func (r *router) lost(ctx context.Context, n *neighbour, conn *transport.Conn, reason error) {
	if n.conn == conn {
		r.endSession(n, reason)
		if time.Since(n.since) > steady {
			n.backoff = 0
		}
		r.dial(ctx, n)
	}
	if n.carrier && (n.conn == nil || conn.Key != n.pinned) && !strings.Contains(reason.Error(), errCrossed.Error()) {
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
	reason := errors.New("the border is stopping")
	var closing sync.WaitGroup
	for _, n := range r.neighbours {
		if n.conn != nil {
			closing.Go(func() { n.conn.Close(reason) })
		}
	}
	for _, h := range r.hosts {
		closing.Go(func() { h.conn.Close(reason) })
	}
	closing.Wait()
}
