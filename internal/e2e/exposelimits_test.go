package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/tipp"
)

// These tests are of rules that are too many, forged, or harmful to their author.

func TestStoredAndConfiguredRulesShareTheLimits(t *testing.T) {
	n := start(t, exposing)
	ports := ""
	for port := range exposure.MaxConfined {
		ports += fmt.Sprint(" tcp/", 100+port)
	}
	n.expose("--gamma 1" + ports)
	n.lab("kill alice")
	n.edit("alice", func(text string) string { return text + "expose: {services: [{port: tcp/22, gamma: 0}]}\n" })
	n.try("alice", "timeout 20 nira agent --config "+n.Path("alice", "config.yaml")).fails(t, "65 services have a region or a gamma", "take some out of the configuration")
}

func TestAnAnnouncementForAnotherHostsAddressIsRejected(t *testing.T) {
	n := echoing(t, exposing)
	victim, own := n.status("alice").Addresses[0].Address, n.status("dave").Addresses[0].Address
	n.lab("kill dave")
	conn, done := n.session("dave", "eth0", tipp.Hello{From: "dave", Role: tipp.Host})
	defer done()
	key, _ := keys.Load(n.Path("dave", "key.pem"))
	for addr, want := range map[netip.Addr]exposure.Outcome{victim: exposure.Rejected, own: exposure.Enforced} {
		closed := exposure.Announcement{Destination: exposure.Block(addr), Lifetime: time.Minute, Closed: true, Ephemeral: exposure.Port(exposure.UDP, 1)}
		conn.Send(exposure.Message{Set: []exposure.Announcement{closed.Sign(key, time.Now().UnixMicro())}}.Encode())
		for answered := false; !answered; {
			received, err := conn.Receive()
			if err != nil {
				t.Fatal(err)
			}
			services, _ := received.(tipp.Services)
			m, _ := exposure.Decode(services, tipp.Border)
			if answered = len(m.Receipts) > 0 && m.Receipts[0].Destination == closed.Destination; answered && m.Receipts[0].Verdicts[0].Outcome != want {
				t.Errorf("for %s, got %+v", addr, m.Receipts[0])
			}
		}
	}
	n.expectPlain("N1", stream.Port, 5)
}

func TestPastAQuotaABorderAggregatesAndNoPortOpens(t *testing.T) {
	n := echoing(t, exposing)
	n.reload("R3", func(text string) string { return text + "announcements: {customer_quota: 0}\n" })
	n.reload("N3", func(text string) string { return text + "announcements: {aggregate: true}\n" })
	if got := enforcers(n.expose("tcp/7000 --from N1 --closed")); got != "N3; N3; N3" {
		t.Errorf("with an aggregation point, got %s", got)
	}
	n.reload("N3", func(text string) string { return strings.Replace(text, "aggregate: true", "host_quota: 30", 1) })
	n.until("R3 says that it has no room", func() bool { return strings.Count(enforcers(n.expose("")), "N3,R3 aggregated") == 3 })

	var ports []string
	for port := 100; port < 200; port += 2 {
		ports = append(ports, fmt.Sprint(port))
	}
	testbed.Contains(t, n.on("alice", "nira expose --from N1 "+strings.Join(ports, " ")), "Warning: N3 has aggregated the rules", "a quota of 30")
	n.untilLogged("alice", "a border does not enforce all")
	n.expectByName("bob", stream.Port, true)
	for _, port := range []uint16{stream.Port, stream.SinkPort} {
		n.expectByName("carol", port, false)
		n.expectPlain("N2", port, 0)
	}
	testbed.Contains(t, n.on("alice", "nira expose --explain N2 tcp/7000"), "is refused", "dropped by alice.nira.test")
}

func TestARuleThatWouldCutTheCallersSessionAsksFirst(t *testing.T) {
	n := echoing(t, exposing)
	n.expectByName("bob", stream.Port, true)
	// As under sudo, only a parent has the variable.
	underSSH := func(from netip.Addr, line string) *exec.Cmd {
		command := n.labCommand("exec alice -- sh -c")
		command.Args = append(command.Args, "env -u SSH_CONNECTION "+line+"; exit $?")
		command.Env = append(os.Environ(), fmt.Sprintf("SSH_CONNECTION=%s 50000 %s 22", from, n.status("alice").Identity))
		return command
	}
	bob := n.status("bob")
	for _, from := range []netip.Addr{bob.Identity, bob.Addresses[0].Address} {
		for _, args := range []string{"--closed", "--block tcp/1-1000", "tcp/22 --from N2"} {
			run(underSSH(from, "nira expose "+args)).fails(t, "would cut off your own session", "--yes")
		}
	}
	if e := n.expose(""); e.Closed || len(e.Rules) > 0 {
		t.Fatalf("something has changed: %+v", e)
	}
	run(underSSH(bob.Identity, "nira expose tcp/22 --from N1 --closed")).succeeds(t)
	testbed.Need(t, "script")
	for _, answer := range []string{"no", "y"} {
		onTerminal := underSSH(bob.Identity, "script -qec 'nira expose --remove tcp/22' /dev/null")
		onTerminal.Stdin = strings.NewReader(answer + "\n")
		if testbed.Contains(t, run(onTerminal).out, "Go ahead? [y/N]"); len(n.expose("").Rules) == 0 != (answer == "y") {
			t.Errorf("the answer %q is not obeyed", answer)
		}
	}
	run(underSSH(bob.Identity, "nira expose --block tcp/22 --yes")).succeeds(t)

	for args, want := range map[string]string{
		"tcp/0": "write a port as", "tcp/22 --from 10.0.0.0/8": "only IPv6", "tcp/22 --from N9": "knows no host or domain N9", "tcp/22 --from a.example.com": "outside the zone",
		"tcp/22 --from=": "is empty", "--block tcp/22 --from N1": "blocked for everyone", "--remove udp/9": "no rule for udp/9", "tcp/1-9 --through R3": "for one port",
		"tcp/22 --gamma 2": "gamma is 2", "--block 6473": "the agents' own", "--explain N1": "SOURCE PORT", "--closed --open": "contradict",
		"tcp/22 --from " + bob.Identity.String(): "give the host's name", strings.Repeat("22 ", 257): "one command takes 256",
	} {
		n.try("alice", "nira expose "+args).fails(t, want)
	}
}
