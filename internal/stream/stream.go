// Package stream is an ordinary socket program that knows nothing of nira. It
// sends a thousand messages a second to an echo server, and measures outages.
package stream

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv6"

	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/lab/namespace"
)

// The echo server's port, and that of a server which only reads.
const (
	Port     = 7000
	SinkPort = 7001
)

// Kind is how a stream sends.
type Kind string

// The kinds. RPC is TCP in which each request waits for its answer, and Video is UDP in large packets.
const (
	UDP   Kind = "udp"
	TCP   Kind = "tcp"
	RPC   Kind = "rpc"
	Video Kind = "video"
)

func (k Kind) size() int {
	if k == Video {
		return 1200
	}
	return 64
}

func (k Kind) network() string {
	if k == TCP || k == RPC {
		return "tcp6"
	}
	return "udp6"
}

// Serve starts the servers in a namespace. They end with the context.
func Serve(ctx context.Context, in namespace.Namespace) error {
	return in.Run(func() error {
		udp, err := net.ListenPacket("udp6", fmt.Sprint(":", Port))
		if err != nil {
			return err
		}
		context.AfterFunc(ctx, func() { _ = udp.Close() })
		makeRoom(udp)
		go echoUDP(ipv6.NewPacketConn(udp))
		return errors.Join(
			serveTCP(ctx, Port, func(conn net.Conn) { _, _ = io.Copy(struct{ io.Writer }{conn}, struct{ io.Reader }{conn}) }),
			serveTCP(ctx, SinkPort, func(conn net.Conn) {
				for buffer, err := make([]byte, 1<<20), error(nil); err == nil; {
					_, err = conn.Read(buffer)
				}
			}))
	})
}

// makeRoom keeps a pause of this process from losing datagrams, which would be blamed on the network.
func makeRoom(socket any) {
	if udp, ok := socket.(*net.UDPConn); ok {
		_ = kernel.Buffer(udp, 8<<20) // without the right, it keeps the default
	}
}

// echoUDP answers from the address that was asked.
func echoUDP(conn *ipv6.PacketConn) {
	_ = conn.SetControlMessage(ipv6.FlagDst, true)
	for buffer := make([]byte, 1<<16); ; {
		n, control, from, err := conn.ReadFrom(buffer)
		if err != nil {
			return
		} else if control != nil {
			_, _ = conn.WriteTo(buffer[:n], &ipv6.ControlMessage{Src: control.Dst}, from)
		}
	}
}

func serveTCP(ctx context.Context, port int, handle func(net.Conn)) error {
	// Go's keepalives would end a connection that has had no route for 150 s.
	listener, err := (&net.ListenConfig{KeepAlive: -1}).Listen(ctx, "tcp6", fmt.Sprint(":", port))
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
				handle(conn)
				_ = conn.Close()
			}()
		}
	}()
	return nil
}

// Dial connects from inside a namespace.
func Dial(in namespace.Namespace, network string, to netip.Addr, port uint16) (conn net.Conn, err error) {
	err = in.Run(func() (err error) {
		conn, err = net.DialTimeout(network, netip.AddrPortFrom(to, port).String(), 20*time.Second)
		return err
	})
	return conn, err
}

// Stream is one that is running.
type Stream struct {
	conn     net.Conn
	stop     chan struct{}
	answered chan struct{}
	tasks    sync.WaitGroup
	sent     atomic.Uint32

	mu     sync.Mutex
	seen   map[uint32]bool
	last   time.Time
	result Result
}

// Result is what a stream saw.
type Result struct {
	Sent, Received, Doubled int
	// Silence is the longest time without an echo, which may have lasted to the end.
	Silence time.Duration
}

// Start starts a stream from inside a namespace.
func Start(in namespace.Namespace, kind Kind, to netip.Addr) (*Stream, error) {
	conn, err := Dial(in, kind.network(), to, Port)
	if err != nil {
		return nil, err
	}
	makeRoom(conn)
	s := &Stream{conn: conn, stop: make(chan struct{}), answered: make(chan struct{}, 1), seen: map[uint32]bool{}, last: time.Now()}
	s.tasks.Go(func() { s.send(kind) })
	s.tasks.Go(func() { s.receive(kind) })
	return s, nil
}

func (s *Stream) send(kind Kind) {
	ticker := time.NewTicker(time.Millisecond)
	defer ticker.Stop()
	wait := func(event <-chan struct{}, tick <-chan time.Time) bool {
		select {
		case <-event:
		case <-tick:
		case <-s.stop:
			return false
		}
		return true
	}
	for message := make([]byte, kind.size()); wait(nil, ticker.C); {
		binary.BigEndian.PutUint32(message, s.sent.Add(1))
		if _, _ = s.conn.Write(message); kind == RPC && !wait(s.answered, nil) {
			return
		}
	}
}

func (s *Stream) receive(kind Kind) {
	for message := make([]byte, kind.size()); ; {
		if _, err := io.ReadFull(s.conn, message); errors.Is(err, net.ErrClosed) || err != nil && kind.network() != "udp6" {
			return
		} else if err != nil {
			continue // an ICMP error
		}
		now, number := time.Now(), binary.BigEndian.Uint32(message)
		s.mu.Lock()
		if s.seen[number] {
			s.result.Doubled++
		} else if s.seen[number] = true; len(s.seen) > 1 {
			s.result.Silence = max(s.result.Silence, now.Sub(s.last))
		}
		s.last, s.result.Received = now, len(s.seen)
		s.mu.Unlock()
		select {
		case s.answered <- struct{}{}:
		default:
		}
	}
}

// Flowing waits for the echoes of some messages that have yet to be sent, and
// reports whether they came in time.
func (s *Stream) Flowing(messages uint32, limit time.Duration) bool {
	want := s.sent.Load() + messages
	for start := time.Now(); time.Since(start) < limit; time.Sleep(2 * time.Millisecond) {
		s.mu.Lock()
		latest := s.sent.Load()
		for latest >= want && !s.seen[latest] {
			latest--
		}
		s.mu.Unlock()
		if latest >= want {
			return true
		}
	}
	return false
}

// Stop ends the stream, and gives the last echoes some time to come.
func (s *Stream) Stop(drain time.Duration) Result {
	close(s.stop)
	s.mu.Lock()
	s.result.Silence = max(s.result.Silence, time.Since(s.last))
	silence := s.result.Silence
	s.mu.Unlock()
	time.Sleep(drain)
	_ = s.conn.Close()
	s.tasks.Wait()
	s.result.Sent, s.result.Silence = int(s.sent.Load()), silence
	return s.result
}
