package e2e

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/lab"
	"github.com/nira/nira/internal/sim/study"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/topology"
)

func expectNoTrace(t *testing.T, name string) {
	t.Helper()
	folder := "/run/nira-lab/" + name
	if _, err := os.Stat(folder); err == nil {
		t.Errorf("%s is left", folder)
	}
	files, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, file := range append(files, "/proc/self/mountinfo") {
		if text, _ := os.ReadFile(file); strings.Contains(string(text), folder+"/") {
			t.Errorf("%s still names the lab", file)
		}
	}
}

func TestALabSaysWhichRightItLacks(t *testing.T) {
	n := reserve(t)
	command := n.labCommand("up")
	command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	got := run(command)
	if got.fails(t, "needs root", "sudo "+program+" lab"); strings.Count(got.err, "\n") != 1 {
		t.Errorf("more than one message:\n%s", got.err)
	}
	testbed.Need(t, "setpriv")
	run(exec.Command("setpriv", "--bounding-set=-sys_admin", "--inh-caps=-sys_admin", program, "lab", "up", "--name", n.name)).fails(t, "CAP_SYS_ADMIN", "sudo")
	expectNoTrace(t, n.name)
}

func TestDownClearsUpAfterAKilledUp(t *testing.T) {
	n := reserve(t)
	path := filepath.Join(t.TempDir(), "topology.yaml")
	for _, progress := range []string{n.Path("D1", "netns"), n.Path("D3", "log"), n.Socket("alice")} {
		testbed.Write(t, path, string(topology.Generate(7, 12))+"links: [{between: [D0, D1], delay: 1ms}]\n")
		command := n.labCommand("up " + path)
		if err := command.Start(); err != nil {
			t.Fatal(err)
		}
		n.until("the lab has got to "+progress, func() bool { _, err := os.Stat(progress); return err == nil })
		_, _, _ = command.Process.Kill(), command.Wait(), os.Remove(path)
		run(n.labCommand("up")).fails(t, "nira lab down --name "+n.name)
		n.lab("down")
		expectNoTrace(t, n.name)
	}
}

func TestALabChangesNothingOutside(t *testing.T) {
	n := reserve(t)
	machine := func() string {
		return run(exec.Command("sh", "-c", "ip -br link; ip -br address; nft -s list ruleset; cat /etc/resolv.conf /proc/sys/net/ipv6/conf/all/forwarding")).succeeds(t)
	}
	before := machine()
	n.lab("up")
	stray := n.labCommand("exec bob -- sleep 600")
	if err := stray.Start(); err != nil {
		t.Fatal(err)
	}
	n.until("the command is inside", func() bool { return n.Namespace("bob").Holds(stray.Process.Pid) })
	if got := n.on("r2", "ls /sys/class/net"); sorted(got) != "B1 N1 N2 R3 lo nira-border" || machine() != before {
		t.Errorf("R2 has %q, or the machine has changed", got)
	}
	run(n.labCommand("cut N1 N3")).fails(t, "no link between N1 and N3")
	run(n.labCommand("kill bobb")).fails(t, `did you mean "bob"?`)
	go func() { _ = stray.Wait() }()
	n.lab("down")
	if expectNoTrace(t, n.name); stray.Process.Signal(syscall.Signal(0)) == nil {
		t.Error("a command outlived its lab")
	}
	run(n.labCommand("status")).fails(t, "is not running")
}

func TestALinkIsCutAndHealedTwentyTimes(t *testing.T) {
	n := start(t, "")
	for _, node := range []string{"N1", "R2"} { // the waits of a flapping link have their own test
		n.reconfigure(node, strings.NewReplacer("max_hold_down: 3s", "max_hold_down: 0s").Replace)
	}
	n.untilRoutes(5, peering)
	before := n.addresses()
	for range 20 {
		n.lab("cut N1 R2")
		n.untilRoutes(2, viaR1)
		n.lab("heal r2 n1")
		n.until("all five routes are back", func() bool { return strings.Count(n.on("bob", "nira routes --json alice"), `"up"`) == 5 })
		if after := n.addresses(); !reflect.DeepEqual(before, after) {
			t.Fatalf("before: %v\nafter: %v", before, after)
		}
	}
}

// Only bounds that a slow machine cannot break are checked.
func TestLinksHaveDelayLossMTUAndRate(t *testing.T) {
	n := start(t, `
zone: Example.test
domains:
  1: {core: true}
  a-domain-with-a-long-name: {providers: [1]}
  lan: {providers: [1]}
  lo: {providers: [1]}
hosts: {bob: {domain: a-domain-with-a-long-name}, alice: {domain: lan}, carol: {domain: lo}}
links:
  - {between: [1, lan], delay: 15ms, mtu: 1280, rate: 16mbit}
  - {between: [1, lo], loss: 10%}
`)
	if far := decode[api.PingSummary](t, n.on("bob", "nira ping --json -c5 -i 0.01 alice")); far.Min < 30 || far.Received != 5 {
		t.Errorf("over 15 ms each way: %+v", far)
	}
	testbed.Eventually(t, func() error { // 19% are lost, with a deviation of 1.2%
		got := n.try("bob", "nira ping --json -c1000 -i1ms carol")
		if !got.ok {
			return fmt.Errorf("%s", got.err)
		} else if lossy := decode[api.PingSummary](t, got.out); lossy.Received < 730 || lossy.Received > 890 {
			return fmt.Errorf("over 10%% loss each way: %+v", lossy)
		}
		return nil
	})
	if mtu := n.status("alice").Addresses[0].MTU; mtu != 1280 {
		t.Errorf("TIPP gives an MTU of %d", mtu)
	}

	const size = 1 << 20
	var listener net.Listener
	var conn net.Conn
	n.inside("alice", func() (err error) { listener, err = net.Listen("tcp6", "[::]:80"); return err })
	defer listener.Close()
	target := net.JoinHostPort(n.routes("bob", "alice")[0].Dst.String(), "80")
	n.inside("bob", func() (err error) { conn, err = net.Dial("tcp6", target); return err })
	begin := time.Now()
	go func() { _, _ = conn.Write(make([]byte, size)); _ = conn.Close() }()
	accepted, _ := listener.Accept()
	defer accepted.Close()
	_ = accepted.SetDeadline(time.Now().Add(time.Minute))
	if got, err := io.Copy(io.Discard, accepted); got != size || time.Since(begin) < size*8*time.Second/16e6 {
		t.Errorf("%d bytes in %s: %v", got, time.Since(begin), err)
	}
	for _, l := range decode[lab.Status](t, n.lab("status --json")).Links {
		n.on(string(l.A), "ip link show dev "+l.AInterface)
		n.on(string(l.B), "ip link show dev "+l.BInterface)
	}
}

func TestALabRunsWhatTheSimulatorExtracts(t *testing.T) {
	path := filepath.Join(t.TempDir(), "internet.txt")
	testbed.Write(t, path, nira("sim", "generate", "40").succeeds(t))
	n := start(t, nira("sim", path, "--extract", "39,40").succeeds(t))
	var simulated, running []string
	for _, s := range decode[study.Explanation](t, nira("sim", path, "--domain", "40", "--json").succeeds(t)).Segments {
		if !s.Peering {
			simulated = append(simulated, s.Path.Join(" "))
		}
	}
	for _, a := range n.status("40").Addresses {
		if !a.Peering() {
			running = append(running, a.Path.Join(" "))
		}
	}
	if slices.Sort(simulated); len(running) == 0 || !slices.Equal(simulated, slices.Sorted(slices.Values(running))) {
		t.Errorf("the simulator gives %q, and the lab %q", simulated, running)
	}
	n.on("host-39", "ping -c1 host-40")
}
