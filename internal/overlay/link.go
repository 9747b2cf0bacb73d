package overlay

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/overlay/protect"
)

// So many packets may wait for the kernel. A protected link's can wait in their streams, where each delays only its own flow.
const maxArrived, maxArrivedProtected = 1024, 2 * writeBatch

// link is one tunnel's interface, and the connection that serves it, if any does.
type link struct {
	Agreement
	device *device
	spare  *bursts
	log    *slog.Logger
	stop   context.CancelFunc
	// protection is nil unless the link is protected.
	protection *protect.Link
	// gone is set once something else has deleted the interface.
	gone    atomic.Bool
	current atomic.Pointer[session]

	mu      sync.Mutex // for a change of session
	failure string
	closed  bool
}

type session struct {
	*quic.Conn
	framer
	width gauge
	flows *protect.Session // nil unless the link is protected
	since time.Time
}

// State is how a tunnel is doing.
type State struct {
	Up bool
	// Reason says why it is not.
	Reason string
	Remote string
	Since  time.Time
	RTT    time.Duration
	// Protection is nil unless the tunnel is protected.
	Protection *api.Protection
}

func (l *link) state() State {
	if s := l.current.Load(); s != nil {
		trouble := l.trouble()
		return State{Up: trouble == "", Reason: trouble, Remote: s.RemoteAddr().String(), Since: s.since, RTT: s.ConnectionStats().SmoothedRTT, Protection: l.describeProtection()}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return State{Reason: l.failure, Protection: l.describeProtection()}
}

// send passes on what the kernel sends, until the interface is gone. Unless the link is protected,
// it waits when QUIC does, so the queue, and any loss, is the interface's.
func (l *link) send() {
	l.device.receive(func(packet []byte) {
		if s := l.current.Load(); s != nil && s.flows != nil {
			s.flows.Send(packet)
		} else if s != nil {
			s.width.sent(len(packet))
			s.pack(packet, func(datagram []byte) bool { return s.SendDatagram(datagram) == nil })
		}
	})
}

// serve carries packets on a connection until it ends. It takes the place of any other.
func (l *link) serve(conn *quic.Conn) {
	s := &session{Conn: conn, since: time.Now()}
	if err := l.begin(s); err != nil {
		hangUp(conn, err)
		l.fail(nil, err)
		return
	}
	room := maxArrived
	if s.flows != nil {
		room = maxArrivedProtected
	}
	arrived, asked := make(chan []byte, room), make(chan struct{}, 1)
	defer close(arrived)
	if s.flows != nil {
		var streams sync.WaitGroup
		defer streams.Wait()
		streams.Go(func() { s.flows.Run(arrived) })
	}
	go s.watchWidth(asked)
	go func() {
		for packet := range arrived {
			l.device.deliver(packet, arrived, l.spare)
		}
	}()
	for {
		datagram, err := conn.ReceiveDatagram(context.Background())
		if err != nil {
			l.fail(s, describe(err))
			return
		}
		switch packet := s.unpack(datagram); {
		case packet != nil:
			arrived <- packet
		case len(datagram) == 0:
		case datagram[0] == kindProbe:
			loop.Signal(asked)
		case datagram[0] == kindAnswer:
			s.width.answered()
		case datagram[0] == protect.KindBeat && s.flows != nil:
			s.flows.Hear(datagram)
		}
	}
}

// begin leaves a protected link without a carrier, until a beat says what the other end makes of it.
func (l *link) begin(s *session) (err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return errEnded
	} else if err := l.device.configure(); err != nil {
		return err
	}
	if l.protection != nil {
		s.flows, err = l.protection.Open(s.Conn, s.width.sent)
	} else if err = l.device.setCarrier(true); err == nil {
		l.log.Info("tunnel up", "remote", s.RemoteAddr().String())
	}
	if err != nil {
		return err
	}
	if old := l.current.Swap(s); old != nil {
		go hangUp(old.Conn, errors.New("a newer connection has this key; each end needs its own"))
	}
	l.failure = ""
	return nil
}

// fail notes the end of a session, or with nil that of an attempt. It logs a reason once, however often it recurs.
func (l *link) fail(s *session, reason error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed || !l.current.CompareAndSwap(s, nil) {
		return
	}
	_ = l.device.setCarrier(false) // fails only if the interface is gone
	if reason.Error() != l.failure {
		l.failure = reason.Error()
		l.log.Warn("tunnel down", "reason", reason)
	}
}

// close tells the other end why, and removes the interface.
func (l *link) close(reason error) {
	l.mu.Lock()
	l.closed = true
	l.mu.Unlock()
	if s := l.current.Swap(nil); s != nil {
		hangUp(s.Conn, reason)
	}
	l.stop()
	_ = l.device.Close()
}
