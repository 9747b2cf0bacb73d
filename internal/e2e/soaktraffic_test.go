package e2e

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/tipp"
)

// modes are the rules of a soak's pairs.
var modes = []string{"", "the client avoids", "--sealed", "--redundant", "the server avoids", "--verified --gamma 0.5", "a profile", ""}

const (
	// A pair's connections come from ports of its own, by which a tap knows them.
	firstPort, portsOfAPair = 10000, 2000
	soakPatience            = time.Minute
	// longestBackOff is how long Linux may wait to send again, on a connection that has long had no route.
	longestBackOff = 2 * time.Minute
)

// pair is two hosts, and the traffic between them.
type pair struct {
	internet
	number               int
	client, server, mode string
	to                   netip.Addr
	// routes are those that its rule allows.
	routes   [][]string
	avoided  string
	inside   tap // the avoided domain
	outside  tap // the client, where the same packets must show
	seen     int
	dialled  int
	tcp, udp *checked
}

func (s *soak) newPair(number int, client, server, mode string) *pair {
	p := &pair{internet: s.internet, number: number, client: client, server: server, mode: mode, to: s.resolve(client, server)}
	switch mode {
	case "":
	case "the client avoids":
		p.avoid(s, client, server)
	case "the server avoids":
		p.avoid(s, server, client)
	case "a profile":
		s.setPolicy(client, fmt.Sprintf("  calls: {match: {names: [%s.nira.test], ports: [udp/%d]}, sealed: true, redundant: true, order: [latency]}\n", server, stream.Port))
	default:
		s.on(client, "nira use "+server+" "+mode)
	}
	p.routes = p.untilAllRoutes(nil)
	var err error
	if p.tcp, err = p.dial("tcp6"); err == nil {
		p.udp, err = p.dial("udp6")
	}
	if err != nil {
		s.t.Fatal(err)
	}
	return p
}

// untilAllRoutes returns the allowed routes once every route is up, and they are the former ones, if there were any.
func (p *pair) untilAllRoutes(former [][]string) (allowed [][]string) {
	testbed.Eventually(p.t, func() error {
		allowed = nil
		for _, r := range p.internet.routes(p.client, p.server) {
			if r.State != tipp.Up {
				return fmt.Errorf("%v: %v is %s: %s", p, r.Path, r.State, r.Reason)
			} else if !r.Path.Contains(addressing.Domain(p.avoided)) {
				allowed = append(allowed, names(r.Path))
			}
		}
		slices.SortFunc(allowed, slices.Compare)
		if len(allowed) == 0 || former != nil && !slices.EqualFunc(allowed, former, slices.Equal) {
			return fmt.Errorf("%v have the routes %v, and had %v", p, allowed, former)
		}
		return nil
	})
	return allowed
}

func names(path addressing.Path) (all []string) {
	for _, d := range path {
		all = append(all, string(d))
	}
	return all
}

// avoid picks a provider of the host's that the other can do without. It leaves XDP, whose packets no tap sees.
func (p *pair) avoid(s *soak, host, other string) {
	choices := slices.DeleteFunc(slices.Clone(s.providers[s.home[host]]), func(d string) bool { return d == "R2" })
	p.avoided = pick(s, choices)
	s.reload(p.avoided, strings.NewReplacer("forwarding: xdp", "forwarding: kernel").Replace)
	s.on(host, "nira use "+other+" --avoid "+p.avoided)
	p.inside, p.outside = s.tap(p.avoided), s.tap(p.client)
}

func (p *pair) String() string {
	return fmt.Sprintf("%s and %s (%s %s)", p.client, p.server, p.mode, p.avoided)
}

func (p *pair) dial(network string) (*checked, error) {
	from := netip.AddrPortFrom(netip.IPv6Unspecified(), uint16(firstPort+p.number*portsOfAPair+min(p.dialled, 2+p.dialled%(portsOfAPair-2))))
	dialer := net.Dialer{Timeout: soakPatience, LocalAddr: net.TCPAddrFromAddrPort(from)}
	if p.dialled++; network == "udp6" {
		dialer.LocalAddr = net.UDPAddrFromAddrPort(from)
	}
	c := &checked{datagrams: network == "udp6"}
	if err := p.ns(p.client).Run(func() (err error) {
		c.conn, err = dialer.Dial(network, netip.AddrPortFrom(p.to, stream.Port).String())
		return err
	}); err != nil {
		return nil, err
	}
	context.AfterFunc(p.t.Context(), func() { _ = c.conn.Close() })
	go c.send()
	go c.receive()
	return c, nil
}

// carries waits for the echoes of data that has yet to be sent.
func (p *pair) carries() error {
	err := errors.Join(p.udp.flows(soakPatience), p.tcp.flows(soakPatience+longestBackOff))
	if err == nil {
		var fresh *checked
		if fresh, err = p.dial("tcp6"); err == nil {
			err = fresh.flows(soakPatience)
			_ = fresh.conn.Close()
		}
	}
	if err != nil {
		return fmt.Errorf("%v: %w\n%s%s", p, err, p.try(p.client, "nira routes "+p.server).out, p.try(p.client, "nira status").out)
	}
	return nil
}

// unharmed checks what must hold even while there is no route.
func (p *pair) unharmed() error {
	err := errors.Join(p.tcp.harm(), p.udp.harm())
	if p.avoided != "" {
		if p.seen += p.packetsAt(p.outside); p.seen == 0 {
			err = errors.Join(err, errors.New("a tap does not know their packets"))
		} else if strays := p.packetsAt(p.inside); strays > 0 {
			err = errors.Join(err, fmt.Errorf("%d packets have entered %s", strays, p.avoided))
		}
	}
	if err != nil {
		return fmt.Errorf("%v: %w", p, err)
	}
	return nil
}

func (p *pair) packetsAt(t tap) (count int) {
	t.drain(false, func(packet []byte, _ int) {
		if len(packet) >= 44 && (packet[6] == overTCP || packet[6] == overUDP) {
			ports := []int{int(binary.BigEndian.Uint16(packet[40:])), int(binary.BigEndian.Uint16(packet[42:]))}
			if slices.Min(ports) == stream.Port && (slices.Max(ports)-firstPort)/portsOfAPair == p.number {
				count++
			}
		}
	})
	return count
}

func (p *pair) finish() string {
	return fmt.Sprintf("%v: %d messages by TCP, %d of %d by UDP, and %d connections", p, p.tcp.echoes.Load(), p.udp.echoes.Load(), p.udp.sent.Load(), p.dialled)
}

// checked sends numbered messages, whose every byte follows from the number, and compares their echoes.
type checked struct {
	conn                 net.Conn
	datagrams            bool
	sent, latest, echoes atomic.Uint64
	err                  atomic.Pointer[error]
}

// soakMessage is at times too long for one packet.
func soakMessage(number uint64) []byte {
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], number)
	random := rand.NewChaCha8(seed)
	message := make([]byte, 8+random.Uint64()%2000)
	_, _ = random.Read(message)
	binary.BigEndian.PutUint64(message, number)
	return message
}

func (c *checked) fail(err error) {
	if !errors.Is(err, net.ErrClosed) {
		c.err.CompareAndSwap(nil, &err)
	}
}

func (c *checked) harm() error {
	if err := c.err.Load(); err != nil {
		return *err
	}
	return nil
}

func (c *checked) send() {
	for range time.Tick(100 * time.Millisecond) {
		if _, err := c.conn.Write(soakMessage(c.sent.Add(1))); errors.Is(err, net.ErrClosed) || err != nil && !c.datagrams {
			c.fail(err)
			return
		}
	}
}

func (c *checked) receive() {
	for buffer := make([]byte, 4096); ; {
		var size int
		var err error
		number := c.latest.Load() + 1
		if c.datagrams {
			if size, err = c.conn.Read(buffer); err != nil && !errors.Is(err, net.ErrClosed) {
				continue // an ICMP error
			}
			number = binary.BigEndian.Uint64(buffer)
		} else {
			size, err = io.ReadFull(c.conn, buffer[:len(soakMessage(number))])
		}
		if err == nil && !bytes.Equal(buffer[:size], soakMessage(number)) {
			err = fmt.Errorf("the message %d by %s has come back wrong", number, c.conn.LocalAddr().Network())
		}
		if err != nil {
			c.fail(err)
			return
		}
		c.latest.Store(max(number, c.latest.Load()))
		c.echoes.Add(1)
	}
}

// flows waits for several echoes of what has yet to be sent.
func (c *checked) flows(patience time.Duration) error {
	const enough = 3
	next, wanted := c.sent.Load()+1, uint64(0)
	for start := time.Now(); time.Since(start) < patience && c.harm() == nil; time.Sleep(10 * time.Millisecond) {
		if wanted == 0 && c.latest.Load() >= next {
			wanted = c.echoes.Load() + enough
		} else if wanted > 0 && c.echoes.Load() >= wanted {
			return nil
		}
	}
	return errors.Join(c.harm(), fmt.Errorf("%s has stalled at the message %d of %d", c.conn.LocalAddr().Network(), c.latest.Load(), c.sent.Load()))
}
