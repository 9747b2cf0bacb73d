package discovery

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/interior/linkstate"
)

// Discovery itself is tested on whole networks, in package simulate.

func TestAFullLANFitsItsBeaconAndRefusesOneMore(t *testing.T) {
	var sent Beacon
	now, address := time.Now(), netip.MustParseAddr("fe80::1")
	m := New(now, Config{Router: "a", Ports: []Port{{Name: "eth0"}}, Send: func(_ string, b Beacon) { sent = b }})
	m.SetCarrier(now, "eth0", Carrier{Address: address})
	for i := range linkstate.MaxPeers + 1 {
		name := addressing.Domain(strings.Repeat("x", 63-i))
		if err := m.Hear(now, "eth0", name, Beacon{Port: strings.Repeat("p", 15), Address: address, Boot: 1, Stamp: now.UnixMicro()}); (err != nil) != (i == linkstate.MaxPeers) {
			t.Fatalf("router %d: %v", i, err)
		}
	}
	m.Flush(now)
	if err := (advert.Topic{Kind: advert.Beacon}).Fits(sent.Encode()); err != nil || len(sent.Echoes) != linkstate.MaxPeers {
		t.Error(len(sent.Echoes), err)
	}
}

func FuzzBeacon(f *testing.F) {
	now, address := time.Unix(1, 0), netip.MustParseAddr("fe80::1")
	f.Add(Beacon{Port: "eth0", Address: address, Stamp: 1, Shared: true, Role: Designated, Echoes: []Echo{{Router: "a", Port: "eth0", Stamp: now.UnixMicro(), Held: -1}}}.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		b, err := Decode(data)
		if err != nil {
			return
		}
		m := New(now.Add(-time.Second), Config{Router: "a", Behind: func() bool { return false }, Ports: []Port{{Name: "eth0", Shared: true}}})
		m.SetCarrier(now, "eth0", Carrier{Address: address})
		_ = m.Hear(now, "eth0", "b", b)
		m.Advance(now)
		for _, a := range m.Links()[0].Adjacencies {
			if trip := m.RoundTrip("eth0", a.End); !a.Valid() || trip < 0 || trip > maxEchoAge {
				t.Errorf("%+v, %v away", a, trip)
			}
		}
	})
}
