package transport

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/internal/testbed"
)

// noDevice is too long to be an interface's name, so Discover sends nothing.
const noDevice = "a-lan-that-is-in-memory"

// chatter is a LAN on which fe80::1, fe80::2 and so on each repeat a datagram in turn.
type chatter struct {
	net.PacketConn
	datagrams []string
	turn      int
	sent      chan string
	closed    chan struct{}
}

func (c *chatter) ReadFrom(b []byte) (int, net.Addr, error) {
	select {
	case <-c.closed:
		return 0, nil, net.ErrClosed
	case <-time.After(time.Millisecond):
	}
	at := c.turn % len(c.datagrams)
	c.turn++
	return copy(b, c.datagrams[at]), net.UDPAddrFromAddrPort(netip.MustParseAddrPort(fmt.Sprintf("[fe80::%d%%%s]:1", at+1, noDevice))), nil
}

func (c *chatter) WriteTo(b []byte, _ net.Addr) (int, error) {
	select {
	case c.sent <- string(b):
	default:
	}
	return len(b), nil
}

func (*chatter) LocalAddr() net.Addr             { return &net.UDPAddr{} }
func (*chatter) SetReadDeadline(time.Time) error { return nil }
func (*chatter) SetReadBuffer(int) error         { return nil }
func (*chatter) SetWriteBuffer(int) error        { return nil }

func among(t *testing.T, datagrams ...string) (e *Endpoint, sent <-chan string) {
	lan := &chatter{datagrams: datagrams, sent: make(chan string, 1), closed: make(chan struct{})}
	e = &Endpoint{quic: &quic.Transport{Conn: lan}}
	t.Cleanup(func() { close(lan.closed); _ = e.quic.Close() })
	return e, lan.sent
}

func TestABorderOfALaterVersionIsPassedOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e, _ := among(t, "\x00tipp!\x02and more", "\x00tipp!", "\x00tipp!\x00", "\x00tipp!\x01")
		if border, err := e.Discover(t.Context(), noDevice, nil); err != nil || border.Addr().WithZone("").String() != "fe80::4" {
			t.Errorf("got %v, %v", border, err)
		}
	})
}

func TestALANWithOnlyALaterBorderIsExplained(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e, _ := among(t, "\x00tipp!\x02")
		_, err := e.Discover(t.Context(), noDevice, nil)
		if testbed.Contains(t, fmt.Sprint(err), "the border at fe80::1", "version 2"); !errors.Is(err, format.ErrLater) {
			t.Errorf("got %v", err)
		}
	})
}

func TestALaterHostIsAnsweredInOurVersion(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e, sent := among(t, "\x00tipp?\x02and more")
		go e.Advertise(t.Context(), func(string) bool { return true })
		if got := <-sent; got != "\x00tipp!\x01" {
			t.Errorf("got %q", got)
		}
	})
}
