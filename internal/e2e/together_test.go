package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

// These are pairs of features. Each back end's own tests have XDP with rules, shares and interiors, one at a time.

func TestAProfileMayBeSealedAndRedundantAtOnce(t *testing.T) {
	n := echoing(t, example)
	n.setPolicy("bob", "  calls: {match: {ports: [udp/7000]}, sealed: true, redundant: true, avoid: {domains: [B2]}}\n")
	wire, call := n.tap("N3"), n.flow(stream.UDP)
	for _, node := range []string{"bob", "alice"} {
		n.until(node+" has two sealed routes", func() bool {
			return len(n.channels(node, func(c api.Channel) bool {
				return c.Sealed && len(c.Paths) == 2 && c.Paths[0].Contains("R2") && c.Paths[1].Contains("R1") && !c.Paths[1].Contains("B2")
			})) > 0
		})
	}
	call.Stop(0)
	n.expectNoLossWithoutR2()
	if to, from := wire.ports(stream.Port); to+from > 0 {
		t.Errorf("%d packets went plain", to+from)
	}
}

func TestAnInteriorWithXDPKeepsClassesRulesAndShares(t *testing.T) {
	n := echoing(t, "forwarding: xdp\n"+strings.Replace(threeWays, "hosts:\n", "hosts:\n  carol: {domain: B1}\n", 1)+"  - {between: [R2, N3], rate: 2mbit}\n")
	o := n.operator()
	o.stage("thrift", "cheap: {match: [{protocol: 17}], parameters: {weight: cost}}", "").succeeds(t)
	o.order("R2.a", "run").succeeds(t)
	n.expose("7000 --from N1")
	call := n.flow(stream.UDP)
	n.carries("R2.a", []flow{call}, overUDP)
	call.Stop(0)

	link := n.tap("N3")
	n.expectByName("carol", stream.Port, false)
	n.expectPlain("carol", stream.Port, 0)
	link.drain(false, func(p []byte, _ int) {
		if protocol, _, to := portsOf(p); protocol == overTCP && to == stream.Port {
			t.Error("a refused packet has crossed into N3")
		}
	})

	n.flood("bob", "alice")
	n.until("the flood overflows the interior's one share", func() bool { return n.queues("R2.c", "N3")["rest"].Dropped > 0 })
	n.expectControlUnharmed("R2.c", "N3")
	if s := n.status("R2.c"); s.Forwarding != "xdp" {
		t.Errorf("c forwards by %s: %q", s.Forwarding, s.Fallbacks)
	}
}

func TestChainsThroughTunnelsAreVerifiedUntilACertificateIsRevoked(t *testing.T) {
	w := newToday(t, "laptop")
	w.knotOverIPv4("laptop")
	hub, _ := w.rented("Hub", 1)
	home, _ := w.rented("Home", 2)
	w.behindNAT("laptop", 3)
	laptop, root := w.machine("laptop"), t.TempDir()
	hub.sh("cd " + root + "; nira keys create root.key --root Example")
	const trusting = "trust: {roots: roots.pem, certificate: own.crt}"
	certify := func(m *machine, configuration, flags string) {
		m.runBorder(configuration)
		m.sh("cd " + root + "; nira keys issue " + m.name + ` "$(nira keys show /etc/nira/border.pem)" ` + flags + "; cp roots.pem /etc/nira; cp " + m.name + ".crt /etc/nira/own.crt")
		m.sh("echo '" + trusting + "' >>/etc/nira/border.yaml; nira reload")
	}
	certify(hub, hubCore, "--prefix 3fff:a::/32")
	certify(home, "", "")
	home.sh("nira tunnel accept " + hub.sh("nira tunnel invite Home"))
	laptop.sh(`nira keys create /etc/nira/agent.pem; cp ` + root + `/roots.pem /etc/nira
printf 'name: laptop.nira.test\nkey_file: agent.pem\nnrls: {servers: [%s], key_file: tsig.key}\ntunnel: {}\ntrust: {roots: roots.pem}\n' $NRLS >/etc/nira/agent.yaml`)
	laptop.start("agent", "nira agent")
	laptop.until("nira status")
	laptop.sh("nira tunnel accept " + home.sh("nira tunnel invite laptop --host"))
	untilVerified := func(want bool) {
		t.Helper()
		testbed.Eventually(t, func() error {
			if held := decode[api.Status](t, laptop.sh("nira status --json")).Addresses; want != slices.ContainsFunc(held, func(a api.Address) bool { return a.Verified }) {
				return fmt.Errorf("the laptop has %+v", held)
			}
			return nil
		})
	}
	untilVerified(true)
	laptop.until("ping -c1 -W1 3fff:a::1")

	hub.sh("cd " + root + "; nira keys revoke Home.crt; cp roots.pem /etc/nira; nira reload")
	laptop.sh("cp " + root + "/roots.pem /etc/nira")
	untilVerified(false)
	testbed.Contains(t, laptop.until("nira status | grep revoked"), "Home")
}
