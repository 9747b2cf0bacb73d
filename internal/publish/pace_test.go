package publish

import (
	"net/netip"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/nrls"
)

func address(n byte) netip.Addr { return netip.AddrFrom16([16]byte{0x3f, 0xff, 15: n}) }

func host(addresses ...byte) (h nrls.Host) {
	for _, n := range addresses {
		h.Segments = append(h.Segments, nrls.Segment{Segment: addressing.Segment{Prefix: netip.PrefixFrom(address(n), 128)}})
	}
	return h
}

func TestEachChangeWaitsItsShareOfWhatItAllows(t *testing.T) {
	start := time.Unix(1000, 0)
	now, old, down := start.Add(time.Minute), host(1, 2), host(1, 2)
	down.Segments[0].Down = true
	grace := map[netip.Addr]time.Time{address(2): now.Add(time.Hour)}
	fresh := func() *pace {
		p := &pace{downEvery: 90 * time.Second, random: func() float64 { return 0.5 }}
		p.released(start)
		return p
	}
	for name, c := range map[string]struct{ got, want time.Duration }{
		"the first records":        {new(pace).wait(now, nil, old, nil), 0},
		"while starting":           {fresh().wait(start.Add(time.Second), &old, host(1), nil), 0},
		"renumbering":              {fresh().wait(now, &old, host(1, 3), grace), 15 * time.Minute},
		"a new address":            {fresh().wait(now, &old, host(1, 2, 3), nil), gainWindow / 2},
		"a loss beside the grace":  {fresh().wait(now, &old, host(3), grace), lossWindow / 2},
		"a segment that goes down": {fresh().wait(now, &old, down, nil), 30 * time.Second},
	} {
		if c.got != c.want {
			t.Errorf("%s: waits %s, want %s", name, c.got, c.want)
		}
	}
	p := fresh()
	p.wait(now, &old, host(1, 2, 3), nil)
	p.random = nil // it draws once
	if got := p.wait(now.Add(time.Second), &old, host(1, 3), grace); got != 15*time.Minute-time.Second {
		t.Errorf("the new address came before the withdrawal, and the wait is %s", got)
	}
}
