package protect

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"reflect"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func hierarchy(slotBits int, prefixes ...string) *Hierarchy {
	h := &Hierarchy{SlotBits: slotBits}
	for _, p := range prefixes {
		h.Prefixes = append(h.Prefixes, netip.MustParsePrefix(p))
	}
	return h
}

// packet is UDP.
func packet(src, dst string, port uint16, size int) []byte {
	p := make([]byte, size)
	p[0], p[6] = 0x60, udp
	copy(p[8:], netip.MustParseAddr(src).AsSlice())
	copy(p[24:], netip.MustParseAddr(dst).AsSlice())
	binary.BigEndian.PutUint16(p[42:], port)
	return p
}

func TestAFlowIsAPairOfPlacesInTheHierarchy(t *testing.T) {
	provider, shop := hierarchy(4, "3fff:a::/32", "3fff:b::/32"), hierarchy(8, "3fff:a:1000::/36", "3fff:b:1000::/36")
	for name, c := range map[string]struct {
		packet    []byte
		near, far *Hierarchy
		want      flowKey
	}{
		"from the Internet to a host":      {packet("2001:db8::1", "3fff:a:1000::2:1", 80, 99), provider, shop, flowKey{owner{chain, 0}, owner{host, 2}}},
		"by another chain, to its locator": {packet("2001:db8::9", "3fff:b:1000::2:7", 80, 99), provider, shop, flowKey{owner{chain, 1}, owner{host, 2}}},
		"between customers":                {packet("3fff:b:3abc::1", "3fff:b:1050::1", 80, 99), provider, shop, flowKey{owner{customer, 3}, owner{customer, 5}}},
		"from a host to the Internet":      {packet("3fff:b:1000::2:1", "2001:db8::1", 80, 99), shop, provider, flowKey{owner{host, 2}, owner{chain, 1}}},
		"from a host that has no agent":    {packet("3fff:a:1000::1:2:3:4", "3fff:a::1", 80, 99), shop, provider, flowKey{owner{host, 0}, owner{host, 0}}},
		"on a host's own tunnel":           {packet("3fff:a::2:1", "3fff:a:2000::1", 80, 99), nil, provider, flowKey{owner{}, owner{customer, 2}}},
		"a probe":                          {packet("3fff:a:1000::2:1", "2001:db8::1", agentPort, maxProbe), shop, provider, flowKey{owner{host, 2}, owner{kind: probes}}},
		"an agent's data":                  {packet("3fff:a:1000::2:1", "2001:db8::1", agentPort, maxProbe+1), shop, provider, flowKey{owner{host, 2}, owner{chain, 0}}},
		"TIPP":                             {packet("fe80::1", "fe80::2", 6472, 1300), provider, shop, controlKey},
		"a stranger who uses TIPP's port":  {packet("2001:db8::1", "3fff:a:1000::1", 6472, 99), provider, shop, flowKey{owner{chain, 0}, owner{host, 0}}},
		"a header with nothing behind it":  {packet("2001:db8::1", "2001:db8::2", agentPort, 99)[:40], nil, nil, flowKey{}},
	} {
		if got := classify(c.packet, c.near, c.far); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func newTestTable() *table { return newTable(new(Junction), new(atomic.Uint64), func(*flow) {}) }

func TestFlowsAndMemoryAreBoundedAndEveryPacketIsAccountedFor(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		flows, now, sent := newTestTable(), time.Now(), 0
		for range rapid.IntRange(1, 12).Draw(t, "floods") {
			from := owner{rapid.SampledFrom([]ownerKind{customer, host, chain}).Draw(t, "kind"), rapid.Uint32Range(0, 999).Draw(t, "first")}
			sources, targets := rapid.Uint32Range(1, 200).Draw(t, "sources"), rapid.Uint32Range(1, 200).Draw(t, "targets")
			to, p := rapid.SampledFrom([]ownerKind{customer, probes}).Draw(t, "to"), packet("::1", "::2", 0, 1380)
			for i := range uint32(2000) {
				key := flowKey{owner{from.kind, from.number + i%sources}, owner{kind: to}}
				if sent++; to == customer {
					key.to.number = i / sources % targets
				}
				binary.BigEndian.PutUint32(p[8:], i)
				flows.add(key, p, now)
			}
		}
		if count, bytes := flows.load(); count > maxFlows || bytes > count*reserved+pool {
			t.Fatalf("%d flows have %d bytes", count, bytes)
		}
		for _, f := range flows.flows {
			sent -= len(flows.take(f, nil, 20000, now)) / 1382
			flows.forget(f, true)
		}
		if j := flows.junction; uint64(sent) != flows.dropped.Load() || j.lent.Load() != 0 || len(j.gates)+len(flows.counts) > 0 {
			t.Fatalf("%d packets are missing and %d dropped; %d bytes are lent, and %d pairs have gates", sent, flows.dropped.Load(), j.lent.Load(), len(j.gates))
		}
	})
}

func TestFloodsLeaveANewcomerAFlowAndABufferOfItsOwn(t *testing.T) {
	flows, now, p := newTestTable(), time.Now(), packet("::1", "::2", 0, 1380)
	for i := range uint32(40000) {
		flows.add(flowKey{owner{customer, i % 50}, owner{customer, i / 50 % 100}}, p, now)
	}
	if lent := flows.junction.lent.Load(); lent < pool-1500 || lent > pool {
		t.Fatalf("the floods have borrowed %d bytes", lent)
	}
	before, newcomer := flows.dropped.Load(), owner{host, 1}
	for range reserved / 1500 {
		flows.add(flowKey{newcomer, owner{chain, 0}}, p, now)
	}
	if flows.dropped.Load() != before || flows.counts[newcomer] != 1 {
		t.Errorf("it has %d flows, and has lost %d packets", flows.counts[newcomer], flows.dropped.Load()-before)
	}
}

func TestAGateLetsThroughOnlyWhatItsBufferHasRoomFor(t *testing.T) {
	flows, now, key, p := newTestTable(), time.Now(), flowKey{}, packet("::1", "::2", 0, 1024)
	for range 100 {
		flows.add(key, p, now)
	}
	g, f := flows.junction.gateOf(pairOf(p)), flows.flows[key]
	if g == nil || flows.junction.gateOf(pairOf(packet("::1", "::3", 0, 99))) != nil {
		t.Fatal("the wrong pairs have a gate")
	}
	passes := func() (packets int) {
		for packets < 1000 && g.pass(len(p)) == nil {
			packets++
		}
		return packets
	}
	if got := flows.take(f, nil, 1, now); !bytes.Equal(got[2:], p) || passes() > 0 {
		t.Fatalf("%d bytes were taken, or the gate is open too soon", len(got))
	}
	now = now.Add(staleAfter + 1)
	if got := flows.take(f, nil, 1, now); len(got) > 0 || flows.dropped.Load() != 99 {
		t.Errorf("%d stale bytes were taken, and %d packets dropped", len(got), flows.dropped.Load())
	}
	atFirst := passes()
	for range atFirst {
		flows.add(key, p, now)
	}
	whenFull := passes()
	flows.take(f, nil, maxBuffer, now)
	whenDrained := passes()
	g.writeOff()
	if got, room := []int{atFirst, whenFull, whenDrained, passes()}, gateAt/len(p); !slices.Equal(got, []int{room, 0, room, room}) {
		t.Errorf("it has let through %v packets", got)
	}
	if flows.add(key, p, now.Add(calmAfter+1)); flows.junction.gateOf(pairOf(p)) != nil {
		t.Error("a calm flow keeps its gate")
	}
}

func TestAFlowIsSharedWhileItHasTwoDestinations(t *testing.T) {
	flows, now := newTestTable(), time.Now()
	shared := func(dst string, after time.Duration) bool {
		now = now.Add(after)
		flows.add(flowKey{}, packet("::1", dst, 0, 99), now)
		return len(flows.shared(now)) > 0
	}
	got := []bool{shared("::2:1", 0), shared("::2:2", 0), shared("::3:1", 0), shared("::3:1", sharedFor/2), shared("::3:1", sharedFor)}
	if !slices.Equal(got, []bool{false, false, true, true, false}) {
		t.Errorf("got %v", got)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(hierarchy(4, "3fff:a::/32", "3fff:b::/96").encode())
	f.Add(beat{7, verdict{300, true}, []uint32{1, 9}}.encode(true))
	f.Add(append([]byte{0, 44}, packet("::1", "::2", agentPort, 44)...))
	f.Fuzz(func(t *testing.T, data []byte) {
		if h, err := readHierarchy(bytes.NewReader(data)); err == nil {
			if classify(packet("3fff:a::1", "3fff:b::1", 0, 99), h, h).urgent() || !bytes.HasPrefix(data, h.encode()) {
				t.Errorf("%x gives %v", data, h)
			}
		}
		if b, ok := decodeBeat(data); ok {
			if again, _ := decodeBeat(b.encode(false)); !reflect.DeepEqual(b, again) || b.verdict.share > whole {
				t.Errorf("%x gives %v, and then %v", data, b, again)
			}
		}
		if p, err := readPacket(bytes.NewReader(data), 1380); err == nil {
			if classify(p, nil, nil); p[0]>>4 != 6 || len(p) > 1380 {
				t.Errorf("%x would reach the kernel", p)
			}
		}
	})
}
