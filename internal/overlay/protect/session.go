// Package protect makes a tunnel's connection reliable, as in sections 4.3 to 4.5 of "Routing
// with Byzantine Robustness". Each flow has a buffer and a QUIC stream of its own, so its
// retransmission and its backpressure delay no other. Beats measure the path's loss.
// "Flow" is the paper's word. Users see "bundle", since to them a flow is one connection.
package protect

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/quic-go/quic-go"
)

const (
	// window is the bytes that a stream may have on their way, or waiting at the far end.
	window = 256 << 10
	// maxStreams leaves room for the hierarchy's, and for those that are ending.
	maxStreams = maxFlows + 32
)

// ErrOneSided ends a connection whose ends do not protect it alike.
var ErrOneSided = errors.New("the two ends disagree on the tunnel's protection; run the same version on both, end the tunnel, and invite again")

// Allow lets a connection have the streams of a protected link.
func Allow(config *quic.Config) *quic.Config {
	config.MaxIncomingUniStreams, config.InitialStreamReceiveWindow, config.MaxStreamReceiveWindow = maxStreams, window, window
	// With every stream full, half of this is free, so no stream ever waits for another.
	config.InitialConnectionReceiveWindow, config.MaxConnectionReceiveWindow = 2*maxStreams*window, 2*maxStreams*window
	return config
}

// Link is what outlasts a protected link's connections. It is safe for concurrent use.
type Link struct {
	Junction *Junction
	Meter    Meter
	// MTU is the largest packet that may come.
	MTU int
	// Judged is called at a connection's first verdict, and when the meter changes its mind.
	Judged func()
	// Dropped packets found their buffer full, or went stale in it. Held ones waited for the next link.
	Dropped, Held atomic.Uint64

	own, shown atomic.Pointer[Hierarchy]
}

// Session is one connection of a link. It is safe for concurrent use.
type Session struct {
	link    *Link
	conn    *quic.Conn
	wrote   func(size int)
	telling *quic.SendStream
	flows   *table
	far     atomic.Pointer[Hierarchy]
	// shared has the far end's streams that must not be held back.
	shared atomic.Pointer[[]uint32]
	heard  uint32 // the number of the latest beat
}

// Open starts to send on a connection. It tells a function the size of each write.
func (l *Link) Open(conn *quic.Conn, wrote func(size int)) (*Session, error) {
	telling, err := conn.OpenUniStream()
	if err != nil {
		return nil, ErrOneSided
	}
	telling.SetPriority(0, true)
	s := &Session{link: l, conn: conn, wrote: wrote, telling: telling}
	s.shared.Store(new([]uint32))
	s.flows = newTable(l.Junction, &l.Dropped, func(f *flow) { go s.carry(f) })
	return s, nil
}

// Run beats, and passes on the packets that come, until the connection ends.
func (s *Session) Run(arrived chan<- []byte) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	tasks.Go(s.beat)
	for first := true; ; first = false {
		stream, err := s.conn.AcceptUniStream(context.Background())
		switch {
		case err != nil:
			return
		case first:
			tasks.Go(func() { s.learn(stream) })
		default:
			tasks.Go(func() { s.receive(stream, arrived) })
		}
	}
}

// Load returns how many flows have sent lately, and the bytes of their buffers that are in use.
func (s *Session) Load() (flows, bytes int) { return s.flows.load() }

func (s *Session) refuse(what string) { _ = s.conn.CloseWithError(0, what+" was malformed") }
