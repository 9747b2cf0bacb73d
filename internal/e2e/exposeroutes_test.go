package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

// These tests are of how service rules meet routes and addresses.

func TestNamedSourcesFollowRenumbering(t *testing.T) {
	n := echoing(t, exposing)
	n.expose("tcp/7000 --from N2")
	n.expose("tcp/7001 --from carol.nira.test")
	n.reload("N2", func(text string) string { return text + "budget: {peering: 0}\ngrace: 0s\n" })
	n.until("the peering's prefixes have left the rules", func() bool {
		rules := n.expose("").Rules
		return len(rules[0].Prefixes) == 1 && len(rules[1].Prefixes) == 1
	})
	n.reload("N2", func(text string) string { return strings.Replace(text, "peering: 0", "peering: 8", 1) })
	n.until("both are admitted by every route", func() bool {
		byDomain, _ := n.plainRoutes("N2", stream.Port)
		byHost, _ := n.plainRoutes("carol", stream.SinkPort)
		return len(byDomain) == 3 && len(byHost) == 3
	})
	n.expectPlain("N2", stream.SinkPort, 0)
}

func TestASourceLosesAnAddressThatItsAgentGivesUpAfterNRLS(t *testing.T) {
	n := echoing(t, exposing)
	n.expose("tcp/7000 --from carol.nira.test")
	n.expectByName("carol", stream.Port, true) // which proves her addresses
	admitted := func() []netip.Prefix { return n.expose("").Rules[0].Prefixes }
	if len(admitted()) != 2 {
		t.Fatalf("at first the rule admits %v", admitted())
	}
	// NRLS drops the address in the first half, and the name is looked up in the second.
	n.reload("N2", appending("budget: {peering: 0}\ngrace: 22s"))
	testbed.Within(t, time.Minute, func() error {
		if prefixes := admitted(); len(prefixes) != 1 || len(n.status("carol").Addresses) != 1 {
			return fmt.Errorf("the rule admits %v", prefixes)
		}
		return nil
	})
}

func TestAServiceKeepsToItsRegion(t *testing.T) {
	n := echoing(t, exposing)
	talk := n.flow(stream.TCP)
	defer talk.Stop(0)
	n.untilCarriedBy("R2")
	n.expose("tcp/7000 --from N1 --through R1,B1,R3")
	n.through("R1", "R2", stream.Port, func() { talk.lives("in the region") })
	n.expectByName("bob", stream.Port, true)
	n.expectByName("carol", stream.Port, false)
	if open, _ := n.plainRoutes("N1", stream.Port); !slices.Equal(open, []string{viaR1}) {
		t.Errorf("plain addresses connect by %q", open)
	}
	if inside, outside := n.status("B1").Announcements, n.status("B2").Announcements; inside[0].Entries == 1 || outside[0].Entries != 1 {
		t.Errorf("B1 has %+v, and B2 %+v", inside, outside)
	}
	x := decode[api.Explanation](t, n.on("alice", "nira expose --json --explain bob tcp/7000"))
	var fates []string
	for _, f := range x.Routes {
		fates = append(fates, f.Path.Join(" ")+": "+f.DroppedBy)
	}
	slices.Sort(fates)
	if want := "N1 R1 B1 B2 R3 N3: R3, " + viaR1 + ": , N1 R2 B1 B2 R3 N3: R3, N1 R2 B1 R3 N3: B1, " + peering + ": R3"; strings.Join(fates, ", ") != want || !x.Passes {
		t.Errorf("got %q, want %q", fates, want)
	}

	// With no route left inside, none outside is taken.
	n.lab("cut R1 B1")
	outside := n.tap("R2")
	if err := n.knock("bob", netip.Addr{}, n.resolve("bob", alice), stream.Port, time.Second); err == nil {
		t.Error("Bob has connected from outside the region")
	} else if to, from := outside.ports(stream.Port); to+from > 0 {
		t.Errorf("R2 has carried %d and %d packets", to, from)
	}
	n.lab("heal")
	talk.lives("once the region is whole")
}

func TestAPeerTakesTheRoutesWhoseSourceIsAdmitted(t *testing.T) {
	n := echoing(t, exposing)
	n.expose("tcp/7000 --from R1")
	n.expectByName("bob", stream.Port, true)
	talk := n.flow(stream.TCP)
	defer talk.Stop(0)
	n.through("R1", "R2", stream.Port, func() { talk.lives("by R1") })
	if n.convictions() > 0 {
		t.Errorf("it has had to search:\n%s", n.log("bob"))
	}
}

func TestAnAddressAsASourceAdmitsItsAgentAndNoNeighbour(t *testing.T) {
	n := echoing(t, exposing)
	bob := n.status("bob").Addresses[0].Address
	n.expose("tcp/7000 --from " + bob.String())
	n.expectByName("bob", stream.Port, true)
	beside := addressing.Address(netip.PrefixFrom(bob, 64).Masked(), 1, 0xfe)
	n.on("bob", "ip address add "+beside.String()+" dev eth0 nodad")
	if err := n.knock("bob", beside, n.status("alice").Addresses[0].Address, stream.Port, 20*time.Second); !errors.Is(err, syscall.EACCES) {
		t.Errorf("%s gets %v", beside, err)
	}
}

func TestRulesHoldThroughAValley(t *testing.T) {
	n := start(t, withTransit())
	if err := stream.Serve(t.Context(), n.ns("bob")); err != nil {
		t.Fatal(err)
	}
	n.untilRoutes(6, peering)
	n.on("bob", "nira expose tcp/7000 --from N3")
	n.on("bob", "nira expose tcp/7001 --from fc00::/8")
	bob := n.resolve("alice", "bob")
	n.on("alice", "nira routes bob") // so that Bob has seen her answer in N3
	n.leaveOnlyTheValley()
	if err := n.knock("alice", netip.Addr{}, bob, stream.Port, 20*time.Second); err != nil {
		t.Error("a host of the domain gets", err)
	}
	if err := n.knock("alice", netip.Addr{}, bob, stream.SinkPort, 20*time.Second); !errors.Is(err, syscall.EACCES) {
		t.Error("a host that is not admitted gets", err)
	}
}

func TestRulesHoldOnOrdinaryUplinks(t *testing.T) {
	r := newRoaming(t)
	r.server.configure("expose: {closed: true}")
	r.laptop.configure("")
	testbed.Contains(t, r.server.until("nira expose tcp/7000 --from laptop"), "only this host's own filter")
	r.server.try("nira expose tcp/7000 --through R1").fails(t, "a region needs a border")
	talk := r.laptop.stream(stream.TCP, "server")
	defer talk.Stop(0)
	for to, port := range map[netip.Addr]uint16{r.laptop.identityOf("server"): stream.SinkPort, netip.MustParseAddr("2001:db8:3:1::9"): stream.Port} {
		if _, err := stream.Dial(r.laptop.Namespace, "tcp6", to, port); !errors.Is(err, syscall.EACCES) {
			t.Errorf("%s, port %d: got %v", to, port, err)
		}
	}
	r.server.sh("nira expose tcp/7000 --from 2001:db8:1::/48,2001:db8:2::/48")
	r.fibre.silence(true)
	talk.lives("without the fibre")
}

func TestAServiceHasItsOwnGamma(t *testing.T) {
	n := echoing(t, risky)
	talk := n.flow(stream.TCP)
	defer talk.Stop(0)
	for gamma, provider := range map[string]string{"0": "Safe", "1": "Cheap", "0.5": "Fair"} {
		n.expose("tcp/7000 --gamma " + gamma)
		n.through(provider, "Usual", stream.Port, func() { talk.lives("by " + provider) })
	}
	n.untilCarriedBy("Usual") // as other ports still are
}
