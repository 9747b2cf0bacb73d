package e2e

import (
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/tipp"
)

func TestACustomerHasOnlyWhatItHasPaidFor(t *testing.T) {
	n := start(t, example+"links: [{between: [R3, N3], upstreams: [B2, R2]}]")
	n.untilRoutes(3, peering)
	// Its slot in B1's prefix is no secret, and is of no use.
	n.on("N3", "ip address add 3fff:1:3100::77 dev lo")
	n.on("N3", "ip route add 3fff:1::53 via fe80::1 dev R3")
	n.expectSpoofed("R3", "N3", "-I 3fff:1:3100::77 3fff:1::53")
	n.reload("R3", func(text string) string { return strings.Replace(text, "- R2\n", "- B1\n", 1) + "grace: 3s\n" })
	n.until("the peering's prefix has its grace", func() bool {
		return slices.ContainsFunc(n.status("alice").Addresses, func(a api.Address) bool { return a.Peering() && a.Withdrawn() })
	})
	n.untilRoutes(4, viaR1)
}

func TestCountersOutliveRestartsAndBackEnds(t *testing.T) {
	n := start(t, "forwarding: xdp"+strings.ReplaceAll(oneRoute, "N1", "010"))
	n.lab("kill bob") // so that nothing else crosses
	n.lab("kill alice")
	counter := func() api.Counter { return decode[api.Counters](t, n.on("R1", "nira counters --json")).Counters[0] }
	var before api.Counter
	n.until("all is quiet", func() bool {
		last := before
		time.Sleep(300 * time.Millisecond)
		before = counter()
		return last == before
	})
	const packets, size = 20, 40 + 8 + 100
	steps := []func(){
		func() {},
		func() { n.lab("kill R1") },
		func() { n.lab("start R1") },
		func() { n.reload("R1", strings.NewReplacer("xdp", "kernel").Replace) },
		func() { n.lab("kill R1") },
		func() { n.lab("start R1") },
		func() { n.reload("R1", strings.NewReplacer("kernel", "xdp").Replace) },
		func() { n.reconfigure("R1", strings.NewReplacer("xdp", "kernel").Replace) },
	}
	for _, step := range steps {
		step()
		n.on("bob", "ping -qc20 -i0.002 -s100 3fff:2::1")
	}
	want := before
	want.SentPackets, want.ReceivedPackets = want.SentPackets+uint64(len(steps)*packets), want.ReceivedPackets+uint64(len(steps)*packets)
	want.SentBytes, want.ReceivedBytes = want.SentBytes+uint64(len(steps)*packets*size), want.ReceivedBytes+uint64(len(steps)*packets*size)
	if got := counter(); got != want || got.Chain != "B1>R1" {
		t.Errorf("got %+v\nwant %+v", got, want)
	}
	// This is as a reboot, and then the customer leaves.
	n.signal("R1", syscall.SIGTERM)
	n.until("R1 has stopped", func() bool { return !n.try("R1", "nira status").ok })
	n.on("R1", "nft flush ruleset")
	n.reconfigure("R1", func(text string) string { return neighbourEntry(`"?010"?`).ReplaceAllString(text, "") + "grace: 0s\n" })
	if got := n.metric("R1", `customer_bytes_total{chain="B1>R1",customer="010",direction="sent"}`); got != float64(want.SentBytes) {
		t.Errorf("the metric is %v, not %d", got, want.SentBytes)
	}
	testbed.Contains(t, n.on("R1", "nira counters --csv"), "customer,chain,prefix,since,sent_packets", "\n'010,B1>R1,,")
}

func TestAFloodingCustomerIsReadSlowlyAndDelaysNobody(t *testing.T) {
	n := start(t, pinned)
	n.lab("kill N2")
	conn, done := n.session("N2", "R2", tipp.Hello{From: "N2", To: "R2", Role: tipp.Customer})
	defer done()
	start := time.Now()
	go func() {
		for err := error(nil); err == nil; {
			_, err = conn.Receive()
		}
	}()
	go func() {
		for i := 0; loop.Sleep(t.Context(), 200*time.Microsecond); i++ {
			conn.Send(tipp.Request{Prefixes: []netip.Prefix{netip.MustParsePrefix("3fff:1:2200::/40")}[:i%2]})
		}
	}()
	changes := func() int { return strings.Count(n.log("R2"), `"prefixes changed" neighbour=N2`) }
	n.until("the flood is under way", func() bool { return changes() > 20 })
	for range 3 {
		n.lab("cut R2 B1")
		n.untilRoutes(3, peering)
		n.lab("heal")
		n.untilRoutes(5, peering)
	}
	if most := 200 + 10*time.Since(start).Seconds(); float64(changes()) > most {
		t.Errorf("R2 has changed its tables %d times for N2, in %s", changes(), time.Since(start))
	}
}
