package protect

import (
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/testbed"
)

type end struct {
	*Session
	arrived chan []byte
}

// connect joins a customer to its provider, over loopback.
func connect(t *testing.T) (shop, provider end) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	security, err := keys.TLS(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), "test")
	must(err)
	options := Allow(&quic.Config{EnableDatagrams: true})
	listener, err := quic.ListenAddr("127.0.0.1:0", security, options)
	must(err)
	t.Cleanup(func() { _ = listener.Close() })
	open := func(conn *quic.Conn, h *Hierarchy) end {
		t.Cleanup(func() { _ = conn.CloseWithError(0, "") })
		link := &Link{Junction: new(Junction), Meter: Meter{Limit: DefaultLimit}, MTU: 1380, Judged: func() {}}
		link.SetHierarchy(*h, h.Prefixes)
		s, err := link.Open(conn, func(int) {})
		must(err)
		e := end{s, make(chan []byte, 1<<14)}
		go s.Run(e.arrived)
		go func() {
			for datagram, err := conn.ReceiveDatagram(t.Context()); err == nil; datagram, err = conn.ReceiveDatagram(t.Context()) {
				s.Hear(datagram)
			}
		}()
		return e
	}
	dialled, err := quic.DialAddr(t.Context(), listener.Addr().String(), security, options)
	must(err)
	answered, err := listener.Accept(t.Context())
	must(err)
	shop, provider = open(dialled, hierarchy(4, "3fff:a:1000::/36")), open(answered, hierarchy(4, "3fff:a::/32"))
	until(t, "the hierarchy has come", func() bool { return shop.far.Load() != nil })
	return shop, provider
}

func until(t *testing.T, what string, holds func() bool) {
	t.Helper()
	testbed.Eventually(t, func() error {
		if !holds() {
			return errors.New("it is never so that " + what)
		}
		return nil
	})
}

func (e end) next(t *testing.T) []byte {
	t.Helper()
	select {
	case p := <-e.arrived:
		return p
	case <-time.After(30 * time.Second):
		t.Fatal("no packet has come")
		return nil
	}
}

const source = "3fff:a:1000::2:1"

func TestStalledFlowsHoldUpNoOtherAndKeepTheirOrder(t *testing.T) {
	const stalled, each = maxOfOne - 1, 300 // which is more than a window
	shop, provider := connect(t)
	stall := &gate{buffered: gateAt}
	for i := range stalled {
		p := packet(source, fmt.Sprintf("3fff:a:%x000::1", i+2), 80, 1380)
		provider.link.Junction.guard(stall, pairOf(p))
		for number := range uint16(each) {
			binary.BigEndian.PutUint16(p[40:], number)
			shop.Send(p)
		}
	}
	until(t, "all are held", func() bool { return provider.link.Held.Load() == stalled })
	for name, p := range map[string][]byte{
		"another flow": packet(source, "3fff:a::1", 80, 1380), "TIPP": packet("fe80::2", "fe80::1", 6472, 99),
		"a probe of a stalled pair": packet(source, "3fff:a:2000::1", agentPort, 99),
	} {
		if shop.Send(p); string(provider.next(t)) != string(p) {
			t.Fatalf("%s has come after a stalled packet", name)
		}
	}
	if _, waiting := shop.Load(); waiting < stalled*(each*1380-window-2*maxBatch) {
		t.Errorf("the stall has not reached the sender, where only %d bytes wait", waiting)
	}
	provider.link.Junction.remove(stall)
	for came, wanted := uint64(0), map[pair]uint16{}; came+shop.link.Dropped.Load() < stalled*each; came++ {
		p := provider.next(t)
		if number := binary.BigEndian.Uint16(p[40:]); number != wanted[pairOf(p)] && shop.link.Dropped.Load() == 0 { // on a slow machine, some go stale
			t.Fatalf("packet %d has come in place of %d", number, wanted[pairOf(p)])
		}
		wanted[pairOf(p)]++
	}
}

func TestAGateDoesNotHoldAFlowThatHasAnotherDestination(t *testing.T) {
	shop, provider := connect(t)
	stalled, bystander := packet(source, "3fff:a:2100::1", 80, 99), packet(source, "3fff:a:2200::1", 80, 99)
	provider.link.Junction.guard(&gate{buffered: gateAt}, pairOf(stalled))
	shop.Send(stalled)
	until(t, "it is held", func() bool { return provider.link.Held.Load() == 1 })
	shop.Send(bystander)
	if provider.next(t); string(provider.next(t)) != string(bystander) || len(*provider.shared.Load()) != 1 {
		t.Fatal("the flow was not let go for being shared")
	}
	shop.Send(stalled)
	if provider.next(t); provider.link.Held.Load() != 1 {
		t.Error("it was held again")
	}
}

func TestAStreamWithNoIPv6PacketEndsTheConnection(t *testing.T) {
	shop, provider := connect(t)
	ipv4 := packet(source, "3fff:a::1", 80, 99)
	ipv4[0] = 0x45
	shop.Send(ipv4)
	if until(t, "it has ended", func() bool { return shop.conn.Context().Err() != nil }); len(provider.arrived) > 0 {
		t.Error("the packet has reached the kernel")
	}
}
