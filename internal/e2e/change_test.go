package e2e

import (
	"fmt"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/lab"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/tipp"
)

// This file is what happens when an operator touches a border under traffic.

func (n internet) edit(node string, edit func(string) string) string {
	path := n.Path(addressing.Domain(node), "config.yaml")
	text, _ := os.ReadFile(path)
	testbed.Write(n.t, path, edit(string(text)))
	return path
}

func (n internet) reload(node string, edit func(string) string) string {
	n.t.Helper()
	n.edit(node, edit)
	return n.on(node, "nira reload")
}

func (n internet) pid(node string) int {
	nodes := decode[lab.Status](n.t, n.lab("status --json")).Nodes
	return nodes[slices.IndexFunc(nodes, func(l lab.Node) bool { return string(l.Name) == node })].PID
}

func (n internet) signal(node string, signal syscall.Signal) {
	if pid := n.pid(node); pid == 0 || syscall.Kill(pid, signal) != nil {
		n.t.Fatal(node, "is not running")
	}
}

func (n internet) neighbour(node, name string) (found api.Neighbour) {
	for _, neighbour := range n.status(node).Neighbours {
		if string(neighbour.Name) == name {
			found = neighbour
		}
	}
	return found
}

// untilSound waits until a border has a session with each neighbour.
func (n internet) untilSound(node string) {
	n.t.Helper()
	testbed.Eventually(n.t, func() error {
		for _, neighbour := range n.status(node).Neighbours {
			if neighbour.State != tipp.Up || neighbour.Reason != "" {
				return fmt.Errorf("%s has %+v", node, neighbour)
			}
		}
		return nil
	})
}

// expectNoFlap leaves out the lab's start. Borders that dial each other at once may each close the BGP connection that the other kept.
func (n internet) expectNoFlap(nodes ...string) {
	n.t.Helper()
	for _, node := range nodes {
		for line := range strings.Lines(n.log(node)) {
			stamp, _, _ := strings.Cut(strings.TrimPrefix(line, "time="), " ")
			if at, err := time.Parse(time.RFC3339, stamp); strings.Contains(line, "link down") && (err != nil || at.After(n.ready)) {
				n.t.Errorf("a link of %s has flapped: %s", node, line)
			}
		}
	}
}

func (f flow) lostNothing() {
	f.t.Helper()
	if f.lives("at the end"); !f.t.Failed() {
		if r := f.Stop(2 * time.Second); r.Received != r.Sent {
			f.t.Errorf("got %+v", r)
		}
	}
}

func TestAStreamLosesNothingWhileBordersAreKilledRestartedAndReloaded(t *testing.T) {
	t.Parallel()
	for _, backEnd := range []string{"kernel", "xdp"} {
		t.Run(backEnd, func(t *testing.T) {
			n := echoing(t, "forwarding: "+backEnd+oneRoute)
			borders, udp := []string{"B1", "R1", "N1", "B2"}, n.flow(stream.UDP)
			for _, border := range borders {
				n.lab("kill " + border)
				n.lab("start " + border)
				n.untilSound(border)
				n.reload(border, func(text string) string { return text + "tags: [reloaded]\n" })
			}
			// These stay away until all their neighbours have missed them.
			n.signal("B1", syscall.SIGTERM)
			n.lab("kill N1")
			for _, pair := range [][2]string{{"R1", "N1"}, {"R1", "B1"}, {"B2", "B1"}} {
				n.until("the link is held", func() bool { return strings.Contains(n.neighbour(pair[0], pair[1]).Reason, "held") })
			}
			udp.Flowing(1500, time.Minute)
			n.lab("start B1")
			n.lab("start N1")
			for _, border := range borders {
				n.untilSound(border)
			}
			udp.Flowing(1500, time.Minute) // past the end of what was inherited
			udp.lostNothing()
			n.expectNoFlap(append(borders, "N3")...)
			if got := n.status("B1").Forwarding; got != backEnd {
				t.Errorf("B1 forwards by %s", got)
			}
		})
	}
}

func TestALinkIsHeldOnlyWhileItsFarEndAnswers(t *testing.T) {
	n := start(t, oneRoute)
	n.reload("N3", func(text string) string { return text + "restart_grace: 1s\n" })
	n.lab("kill B2")
	n.until("the grace ends", func() bool { return n.neighbour("N3", "B2").State == tipp.Down })
	if held := n.neighbour("B1", "B2"); held.State != tipp.Up {
		t.Errorf("B1 has %+v", held)
	}
	n.lab("cut B1 B2 --silent")
	n.lab("cut R1 B1 --silent")
	for _, name := range []string{"B2", "R1"} {
		n.until("B1 gives up on "+name, func() bool { return n.neighbour("B1", name).State == tipp.Down })
	}
}

func TestAReloadTouchesOnlyWhatDiffers(t *testing.T) {
	n := echoing(t, "")
	var entry string
	n.reload("R2", func(text string) string {
		entry = neighbourEntry("N2").FindString(text)
		return strings.Replace(text, entry, "", 1) + "grace: 0s\n"
	})
	n.until("N2 loses its prefixes or its link", func() bool { return n.neighbour("N2", "R2").State == tipp.Down })
	udp, logged := n.flow(stream.UDP), len(n.log("R2"))

	path := n.edit("R2", strings.NewReplacer("neighbours:\n", "neighbours:\n"+entry, "cost: 1", "cost: 2").Replace)
	preview := strings.Join(strings.Fields(nira("check", path).succeeds(t)), " ")
	testbed.Contains(t, preview, "neighbours.n2 - N2", "neighbours.b1.cost 1 2")
	n.signal("R2", syscall.SIGHUP)
	n.untilSound("N2")
	testbed.Contains(t, nira("check", path).succeeds(t), "Nothing differs")
	n.until("the new cost reaches Bob", func() bool { return n.routes("bob", alice)[0].Cost == 5 })

	good, _ := os.ReadFile(path)
	for want, text := range map[string]string{
		`line \d+: unknown key "colour"`: string(good) + "colour: blue\n",
		"there is no slot for N1":        regexp.MustCompile(`slot_bits: \d+`).ReplaceAllString(string(good), "slot_bits: 1"),
		"slot_bits cannot change":        regexp.MustCompile(`slot_bits: \d+`).ReplaceAllString(string(good), "slot_bits: 9") + "tags: [new]\n",
	} {
		testbed.Write(t, path, text)
		if got := n.try("R2", "nira reload"); got.ok || !regexp.MustCompile(want).MatchString(got.err) {
			t.Errorf("no %q in: %s", want, got.err)
		}
		testbed.Contains(t, n.get("R2", "/health").out, "the last reload failed")
	}
	testbed.Write(t, path, string(good))
	testbed.Contains(t, n.on("R2", "nira reload"), "Nothing differs")
	n.get("R2", "/health").succeeds(t)
	udp.lostNothing()
	if log := n.log("R2")[logged:]; regexp.MustCompile(`(link \w+|session)" neighbour=(B1|N1|R3)`).MatchString(log) {
		t.Errorf("another session was touched:\n%s", log)
	}
}

func TestADrainMovesHostsWithoutLoss(t *testing.T) {
	n := echoing(t, example)
	n.on("bob", "nira use alice --via R2")
	udp := n.flow(stream.UDP)
	n.try("R2", "nira drain N11").fails(t, `did you mean "N1"`)
	// Either end may ask, and on the peer's side too.
	for _, step := range []struct{ border, drain, active string }{
		{"R3", "R2", "N1 R2 B1 R3 N3"}, {"B1", "R2", viaR1}, {"R3", "B1", "N1 R1 B1 B2 R3 N3"},
	} {
		testbed.Contains(t, n.on(step.border, "nira drain "+step.drain), "draining")
		n.untilRoutes(5, step.active)
	}
	n.lab("kill R3")
	n.lab("start R3")
	if !n.neighbour("R3", "R2").Draining {
		t.Error("a restart has undone the drain")
	}
	n.lab("cut R2 R3")
	n.lab("cut R3 B1")
	udp.lostNothing()
	testbed.Contains(t, n.log("bob"), "cause=drain")

	n.lab("heal")
	n.on("R3", "nira drain R2 --undo")
	n.untilRoutes(5, peering)
}

func TestTwoDomainsMayHaveSeveralLinks(t *testing.T) {
	n := echoing(t, "forwarding: xdp"+oneRoute+"links: [{between: [R1, B1], count: 2}, {between: [B1, B2], count: 3}]")
	udp := n.flow(stream.UDP)
	for _, cut := range []string{"R1 B1 --wire 1", "R1 B1 --wire 1 --silent", "B1 B2 --wire 1", "B1 B2 --wire 1 --silent", "R1 B1 --wire 2 --silent"} {
		n.untilSound("B1")
		n.lab("cut " + cut)
		udp.lives("after the cut of " + cut)
		n.untilStatusShows("B1", "does not work")
		n.lab("heal")
	}
	n.expectNoFlap("R1", "N1")
	n.lab("cut R1 B1")
	n.until("the link is down", func() bool { return n.neighbour("R1", "B1").State == tipp.Down })
}

func TestADomainJoinsAndLeavesTheCoreUnderAConnection(t *testing.T) {
	n := echoing(t, "domains:\n  B1: {core: true}\n  R1: {providers: [B1]}\n  N1: {providers: [R1]}\nhosts: {bob: {domain: N1}, alice: {domain: B1}}\n")
	const core = "core:\n  prefix: 3fff:9::/32\n  as: 65009\n  neighbours: [{name: B1, interface: B1, address: 'fe80::1', as: 4200000001}]\n"
	const neighbour = "core:\n  neighbours: [{name: R1, interface: R1, address: 'fe80::2', as: 65009}]\n"
	var originals [2]string
	holds := func(prefix string) {
		t.Helper()
		n.until("Bob has only "+prefix, func() bool {
			a := n.status("bob").Addresses
			return len(a) == 1 && strings.HasPrefix(a[0].Prefix.String(), prefix)
		})
	}
	both := func() {
		t.Helper()
		n.until("Bob has two routes", func() bool {
			return strings.Count(n.try("bob", "nira routes alice").out, " up ") >= 1 && len(n.status("bob").Addresses) == 2
		})
		n.untilSound("R1")
	}
	talk := n.flow(stream.TCP)
	n.keys("issue R1 " + n.keys("show r1/key.pem") + " --prefix 3fff:9::/32 --out r1/certificate.pem")
	n.reload("B1", func(text string) string {
		originals[0] = text + "grace: 4s\n"
		return strings.Replace(originals[0], "core:\n", neighbour, 1)
	})
	n.reload("R1", func(text string) string { originals[1] = text + "grace: 4s\n"; return originals[1] + core })
	both()
	n.reload("R1", func(text string) string { return neighbourEntry("B1").ReplaceAllString(text, "") })
	n.reload("B1", func(text string) string { return neighbourEntry("R1").ReplaceAllString(text, "") })
	holds("3fff:9:")
	talk.lives("in the Core")

	n.reload("B1", func(string) string { return strings.Replace(originals[0], "core:\n", neighbour, 1) })
	n.reload("R1", func(string) string { return originals[1] + core })
	both()
	n.reload("R1", func(text string) string { return text + "  leaving: true\n" })
	holds("3fff:1:")
	n.reload("R1", func(string) string { return originals[1] })
	n.reload("B1", func(string) string { return originals[0] })
	talk.lives("outside the Core again")
}

func TestAColdBorderDrawsNoTrafficBeforeItsTables(t *testing.T) {
	n := start(t, oneRoute)
	n.lab("kill B1")
	n.lab("cut B1 B2 --silent") // so it cannot learn the Core's routes
	n.lab("cut B1 R1")
	n.on("B1", "ip -6 route flush proto 178")
	n.lab("heal B1 R1")
	const linkUp = `"link up" neighbour=R1`
	earlier := len(n.log("B1"))
	n.lab("start B1")
	// R1 may know of the link before B1 has logged it.
	n.until("B1 logs its link to R1 again", func() bool { return strings.Contains(n.log("B1")[earlier:], linkUp) })
	n.untilSound("R1")
	log := n.log("B1")[earlier:]
	if logTime(t, log, linkUp).Sub(logTime(t, log, "border started")) < 2*time.Second {
		t.Errorf("B1 took its customer's packets while it was waiting for the Core:\n%s", log)
	}
	n.get("B1", "/ready").succeeds(t)
	n.lab("cut R1 B1")
	n.until("N1 is not ready", func() bool { return strings.Contains(n.get("N1", "/ready").out, "no global prefix") })
}

// logTime returns that of the first line with some text.
func logTime(t *testing.T, log, text string) time.Time {
	found := regexp.MustCompile(`time=(\S+) .*` + regexp.QuoteMeta(text)).FindStringSubmatch(log)
	if found == nil {
		t.Fatalf("no %q in:\n%s", text, log)
	}
	at, _ := time.Parse(time.RFC3339Nano, found[1])
	return at
}

func TestBusyProcessorsFailNoLink(t *testing.T) {
	n := reserveAlone(t).up(oneRoute + "links: [{between: [R1, B1], count: 2}]")
	n.untilSound("B1")
	for range 2 * runtime.NumCPU() {
		n.background("bob", "nice -n-5 timeout 5 sha256sum /dev/zero")
	}
	n.try("bob", "nice -n-5 timeout 5 sha256sum /dev/zero")
	n.expectNoFlap("B1", "B2", "R1", "N1", "N3")
}
