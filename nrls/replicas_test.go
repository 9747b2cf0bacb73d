package nrls

import (
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/testbed/stockdns"
)

// The zone's refresh is an hour, so only a NOTIFY can bring the changes.
func TestSecondariesFollow(t *testing.T) {
	for _, program := range []string{"knotd", "nsd", "nira"} {
		t.Run(program, func(t *testing.T) {
			t.Parallel()
			primary, secondary := newServer(t), newServer(t)
			large := zoneText + "$GENERATE 1-2000 host$ AAAA 3fff::$\n" // of several messages
			testbed.Write(t, primary.path("zone"), large)
			primary.serve(fmt.Sprintf("{name: nira.test, file: zone, secondaries: [%q], transfer_key: transfer}", secondary.address))
			if program == "nira" {
				secondary.serve(fmt.Sprintf("{name: nira.test, primaries: [%q], transfer_key: transfer}", primary.address))
			} else {
				secondary.stock(program, stockdns.Server{Zone: "nira.test", Primary: primary.address})
			}
			secondary.until("host2000.nira.test AAAA", "3fff::2000")
			primary.update("add www.nira.test 60 AAAA 3fff::80", "delete host1.nira.test")
			primary.update("add www.nira.test 30 AAAA 3fff::81")
			secondary.until("www.nira.test AAAA", "3fff::81")
			secondary.expect("host1.nira.test AAAA", "NXDOMAIN []")

			testbed.Write(t, primary.path("zone"), large+"edited TXT new\n")
			primary.reload()
			secondary.until("edited.nira.test TXT", "new")
			if log := primary.log(); strings.Count(log, "incremental=false") != 1 || !strings.Contains(log, "incremental=true") {
				t.Error("the changes did not go by IXFR")
			}
			// The journal does not outlive a restart.
			primary.stop()
			testbed.Write(t, primary.path("zone"), zoneText)
			primary.start()
			secondary.until("host2.nira.test AAAA", "NXDOMAIN")
			secondary.until("www.nira.test AAAA", "30 IN AAAA 3fff::80")
		})
	}
}

func TestWeFollowKnotAndPassUpdatesOn(t *testing.T) {
	knot, nira := newServer(t), newServer(t)
	testbed.Write(t, knot.path("zone"), "$TTL 300\n@ SOA ns hostmaster 1 3600 1 3 60\n@ NS ns\nns AAAA ::1\n")
	knot.stock("knotd", stockdns.Server{Zone: "nira.test", File: knot.path("zone"), Secondary: nira.address})
	nira.serve(fmt.Sprintf("{name: nira.test, primaries: [%q], transfer_key: transfer}", knot.address))
	nira.until("ns.nira.test AAAA", "::1")
	if err := nira.publish(alice()); err != nil {
		t.Fatal(err)
	}
	nira.until("alice.nira.test AAAA", "3fff:1:3100::1:1")
	testbed.Contains(t, nira.log(), "type=IXFR")

	knot.stop()
	nira.until("alice.nira.test AAAA", "SERVFAIL") // it expires
	_, err := nira.Health(t.Context())
	testbed.Contains(t, fmt.Sprint(err), "nira.test.: the primary "+knot.address.String())
}

func TestACopyOutlivesARestartWithItsPrimaryGone(t *testing.T) {
	primary := newServer(t).serve("{name: nira.test, file: zone, allow_transfer: [127.0.0.0/8]}")
	secondary := newServer(t).serve(fmt.Sprintf("{name: nira.test, primaries: [%q]}", primary.address))
	secondary.until("ns.nira.test AAAA", "::1")
	primary.stop()
	secondary.stop()
	secondary.start()
	secondary.expect("ns.nira.test AAAA", "NOERROR [ns.nira.test. 300 IN AAAA ::1]")
}

func TestStrangersGetNoTransfer(t *testing.T) {
	s := newServer(t).serve("{name: nira.test, file: zone, secondaries: [127.0.0.2], transfer_key: transfer}")
	for args, want := range map[string]string{
		"": "Transfer failed", "-b 127.0.0.2": "Transfer failed", "-k " + s.path("transfer.key"): "Transfer failed",
		"-b 127.0.0.2 -k " + s.path("alice.key"): "Transfer failed", "-b 127.0.0.2 -k " + s.path("transfer.key"): "XFR size: 4", "-k " + s.path("nira.key"): "XFR size: 4",
	} {
		testbed.Contains(t, s.dig(args+" AXFR nira.test"), want)
	}
	testbed.Contains(t, s.dig("+opcode=notify SOA nira.test"), "REFUSED")
	testbed.Contains(t, s.log(), "transfer refused", "notify refused")
}

func TestTheClientWorksWithKnotAloneAndThroughUnbound(t *testing.T) {
	knot, nira := newServer(t), startServer(t)
	knot.stock("knotd", stockdns.Server{Zone: "nira.test", File: knot.path("zone")})
	cache := newServer(t).stock("unbound", stockdns.Server{Zone: "nira.test", Primary: nira.address})
	for server, client := range map[*testServer]*Client{knot: {Servers: []netip.AddrPort{knot.address}}, nira: {Resolvers: []netip.AddrPort{cache.address}}} {
		if err := (&Client{Lease: time.Hour}).Publish(t.Context(), server.address, "nira.test", server.key, alice()); err != nil {
			t.Fatal(err)
		}
		if got, err := client.Lookup(t.Context(), "alice.nira.test"); err != nil || !reflect.DeepEqual(got, alice()) {
			t.Errorf("got %+v, %v", got, err)
		}
	}
	nira.stop()
	cache.until("alice.nira.test AAAA", "3fff:1:3100::1:1")
}
