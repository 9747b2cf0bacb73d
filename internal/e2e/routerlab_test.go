package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/lab"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/trust"
)

// pingsBy waits until Bob's pings of an address are answered, and both directions cross a router, or else neither does.
func (n internet) pingsBy(to netip.Addr, router string, crossed bool) {
	n.t.Helper()
	tap := n.tap(router)
	testbed.Eventually(n.t, func() error {
		tap.drain(false, func([]byte, int) {})
		answered, seen := n.try("bob", "ping -c 1 -W 1 "+to.String()).ok, 0
		tap.drain(false, func(packet []byte, _ int) {
			if to == netip.AddrFrom16([16]byte(packet[8:])) || to == netip.AddrFrom16([16]byte(packet[24:])) {
				seen++
			}
		})
		if !answered || crossed && seen < 2 || !crossed && seen > 0 {
			return fmt.Errorf("answered: %t, and %s has seen %d packets", answered, router, seen)
		}
		return nil
	})
}

func TestALabOfRouters(t *testing.T) {
	n := start(t, `
domains:
  B1:
    core: true
    routers: {links: [[x, y]], borders: {B2: x, R2: y}}
  B2: {core: true}
  R2:
    providers: [B1]
    routers:
      links: [[a, b], [b, c, d], [a, c], [a, d]]
      borders: {B1: a, N0: c, N1: b, alice: d}
  N0: {providers: [R2]}
  N1: {providers: [R2]}
hosts: {bob: {domain: N1}, alice: {domain: R2}}
links:
  - {between: [R2.a, R2.b], delay: 2ms, rate: 100mbit, cost: 5, properties: {risk: 0.5}}
  - {between: [R2.d, R2.a], one_way: true}
`)
	status := func() lab.Status { return decode[lab.Status](t, n.lab("status --json")) }
	where := func(holds func(lab.Node) bool) (names string) {
		for _, node := range slices.DeleteFunc(status().Nodes, func(node lab.Node) bool { return !holds(node) }) {
			names += string(node.Name) + " "
		}
		return names
	}
	if got := n.status("N1").Addresses[0].Prefix.String(); got != "3fff:1:1200::/40" {
		t.Errorf("the second customer has %s", got)
	}
	testbed.Contains(t, n.on("R2", "cat "+n.Path("R2.a", "config.yaml")), `delay: "2"`, `bandwidth: "100000000"`, `cost: "5"`, `risk: "0.5"`)
	testbed.Contains(t, n.on("R2", "ip link"), "B1@", "R2.d@")
	if c, err := trust.LoadCertificate(n.Path("R2.b", "router.crt")); err != nil || !slices.Equal(c.Rights.Neighbours, []string{"n1"}) || c.Rights.LAN {
		t.Errorf("the certificate of R2.b is %+v: %v", c, err)
	}
	for _, role := range []trust.Role{trust.Operator, trust.SoftwareMaster} {
		if c, err := trust.LoadCertificate(n.Path("R2", string(role)+".crt")); err != nil || c.Rights.Role != role {
			t.Errorf("the certificate of the %s is %+v: %v", role, c, err)
		}
	}
	testbed.Contains(t, n.on("bob", "dig +short AAAA r2.nira.test"), "3fff:1:1000:")

	to := n.status("alice").Addresses[0].Address
	n.pingsBy(to, "R2.a", false)
	n.lab("cut R2.b R2.net1")
	n.pingsBy(to, "R2.a", true)
	n.lab("heal R2.b")
	n.pingsBy(to, "R2.a", false)

	n.lab("blackhole R2")
	if got := where(func(node lab.Node) bool { return node.Blackhole }); got != "R2.a R2.b R2.c R2.d " || n.try("bob", "ping -c 1 -W 0.3 "+to.String()).ok {
		t.Errorf("the blackholes are %q, or the ping was answered", got)
	}
	n.lab("heal R2")
	n.lab("blackhole R2.c")
	n.pingsBy(to, "R2.c", false)
	n.lab("cut B1 R2")
	if cut := slices.DeleteFunc(status().Links, func(l lab.Link) bool { return l.Fault == "" }); len(cut) != 1 || cut[0].A != "B1.y" || cut[0].B != "R2.a" {
		t.Errorf("the cut links are %+v", cut)
	}
	page, err := n.Describe()
	if err != nil || len(page.Nodes) != 9 || !page.Nodes[2].Blackhole || !slices.Contains(page.Wires, api.Wire{A: "B1", B: "R2", Kind: "transit", Fault: api.FaultCut}) {
		t.Errorf("the page has %+v: %v", page, err)
	}
	n.lab("heal")

	stopped := func(node lab.Node) bool { return node.PID == 0 }
	for _, step := range [][2]string{{"kill R2.b", "R2.b "}, {"kill B1", "B1.x B1.y R2.b "}, {"start B1", "R2.b "}, {"start R2", ""}} {
		if n.lab(step[0]); where(stopped) != step[1] {
			t.Errorf("after %q, the stopped nodes are %q", step[0], where(stopped))
		}
	}
	n.pingsBy(to, "R2.b", true)
	run(n.labCommand("kill R2.e")).fails(t, `the lab has no node "R2.e"`)
	run(n.labCommand("cut R2.b R2.c")).fails(t, "there is no link", "R2.net1")
	run(n.labCommand("lie R2 --flood")).fails(t, "R2 has several routers")
}

func TestTheSimulatorTakesRoutersForOneDomain(t *testing.T) {
	t.Parallel()
	testbed.Contains(t, nira("check", "../../examples/interior.yaml").succeeds(t), "10 domains")
	nira("sim", "--runs", "1", "../../examples/interior.yaml").succeeds(t)
}

func TestAnISPsOwnIGPChoosesThePath(t *testing.T) {
	testbed.Need(t, "bird")
	n := start(t, `
domains:
  B1:
    core: true
    routers: {links: [[a, b], [b, c], [a, c]], borders: {N1: b, N3: c}}
  N1: {providers: [B1]}
  N3: {providers: [B1]}
hosts: {bob: {domain: N1}, alice: {domain: N3}}
`)
	to := n.status("alice").Addresses[0].Address
	n.pingsBy(to, "B1.a", false)
	for i, router := range []string{"a", "b", "c"} {
		node, address, costly := "B1."+router, "fd99::"+router, map[string]int{"a": 1, "b": 100, "c": 100}[router]
		file, table := n.Path(addressing.Domain(node), "bird"), []int{254, 254, 77}[i]
		testbed.Write(t, file+".conf", fmt.Sprintf(`router id 0.0.0.%d;
protocol device {}
protocol kernel { kernel table %d; ipv6 { export all; }; }
protocol ospf v3 { area 0 {
  stubnet %s/128;
  interface "B1.a" { type ptp; hello 1; retransmit 2; cost 1; };
  interface "B1.*" { type ptp; hello 1; retransmit 2; cost %d; };
}; }
`, i+1, table, address, costly))
		n.on(node, "ip address add "+address+"/128 dev lo")
		n.on(node, fmt.Sprintf("bird -c %s.conf -s %[1]s.ctl", file))
		n.reconfigure(node, func(text string) string {
			return strings.Replace(text, "\ninterior:\n", fmt.Sprintf("\ninterior:\n  igp: {address: %q, table: %d}\n", address, table), 1)
		})
	}
	n.pingsBy(to, "B1.a", true)
	n.lab("cut B1.a B1.c")
	n.pingsBy(to, "B1.a", false)
	n.lab("heal")
	n.pingsBy(to, "B1.a", true)
}
