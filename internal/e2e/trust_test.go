package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/audit"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/trust"
	"github.com/nira/nira/tipp"
)

// keys runs "nira keys" in the lab's folder, where its root is.
func (n internet) keys(line string) string {
	n.t.Helper()
	command := n.labCommand("status")
	command.Args, command.Dir = append([]string{program, "keys"}, strings.Fields(line)...), filepath.Dir(n.Path("x", ""))
	return strings.TrimSpace(run(command).succeeds(n.t))
}

func appending(more string) func(string) string {
	return func(text string) string { return text + more + "\n" }
}

func (n internet) reloadBorders() {
	for _, node := range []string{"B1", "B2", "R1", "R2", "R3", "N1", "N3"} {
		n.on(node, "nira reload")
	}
}

// rotateKey gives a running border a new key and certificate, and returns the file of the old certificate.
func (n internet) rotateKey(node string) string {
	n.t.Helper()
	folder := strings.ToLower(node)
	old, _ := os.ReadFile(n.Path(addressing.Domain(node), "certificate.pem"))
	testbed.Write(n.t, n.Path(addressing.Domain(node), "old.pem"), string(old))
	n.keys("issue " + node + " " + n.keys("rotate "+folder+"/key.pem") + " --out " + folder + "/certificate.pem")
	testbed.Contains(n.t, n.on(node, "nira reload"), "trust.certificate")
	return folder + "/old.pem"
}

func TestARotationDropsNoTrafficAndARevocationEndsADomain(t *testing.T) {
	n := echoing(t, example)
	held, udp := n.chains("bob"), n.flow(stream.UDP)
	old := n.rotateKey("R2")
	serial := decode[trust.Certificate](t, n.keys("show r2/certificate.pem --json")).Serial
	if got := n.status("R2").Trust.Serial; got != serial {
		t.Errorf("R2 signs under %s, not %s", got, serial)
	}
	n.keys("revoke " + old)
	n.reloadBorders()
	n.until("Bob has read the revocation", func() bool { return n.status("bob").Trust.Revoked == 1 })
	n.untilVerified(5, 0)
	udp.lostNothing()
	if got := n.chains("bob"); !slices.Equal(got, held) || strings.Contains(n.log("N1"), "link down") {
		t.Errorf("Bob has %v, and N1 says:\n%s", got, n.log("N1"))
	}
	if info, err := os.Stat(n.Path("R2", "key.pem")); err != nil || info.Mode() != 0o600 {
		t.Errorf("the key file is not private: %v, %v", info, err)
	}

	udp = n.flow(stream.UDP)
	n.keys("revoke r2/certificate.pem")
	n.untilRejected("bob", "border", "revoked", "certificate of R2")
	n.on("N1", "nira reload")
	n.until("N1 refuses R2", func() bool {
		r2 := n.neighbour("N1", "R2")
		return r2.State == tipp.Down && strings.Contains(r2.Reason, "is revoked")
	})
	n.untilRoutes(2, viaR1)
	udp.lives("without R2")
	n.try("R2", "nira reload").fails(t, "is revoked", "the old configuration stays")
}

func TestAllocationsAreRenewedAndWithoutThatExpire(t *testing.T) {
	n := echoing(t, example)
	n.reload("B1", func(text string) string { return strings.Replace(text, "trust:\n", "trust:\n  lifetime: 8s\n", 1) })
	udp := n.flow(stream.UDP)
	n.until("B1 has renewed its grant for longer than one lasts", func() bool {
		renewals := 0
		for _, e := range decode[audit.Export](t, n.on("N1", "nira audit export")).Entries {
			if s, _ := trust.Split(string(e.Statement)); s[0].Issuer == "B1" && s[0].Subject == "R1" {
				renewals++
			}
		}
		return renewals > 6
	})
	n.untilVerified(5, 0)
	n.rejectsNothing("R1", "N1", "bob")
	n.lab("cut R1 B1")
	n.untilRejected("N1", "R1", "expired", "the statement of B1")
	n.until("Bob has lost that address", func() bool { return !strings.Contains(fmt.Sprint(n.chains("bob")), "B1/R1") })
	n.lab("heal")
	n.untilVerified(5, 0)
	udp.lostNothing()
}

// This follows docs/trust.md.
func TestANetworkMovesFromPinnedKeysToCertificatesUnderTraffic(t *testing.T) {
	n := echoing(t, "keys: pinned"+withTransit())
	n.keys("create root.key --root Example")
	for _, host := range []string{"bob", "alice"} {
		n.reconfigure(host, appending("trust: {roots: ../roots.pem}"))
	}
	testbed.Write(t, n.Path("bob", "policy.yaml"), "profiles:\n  signed: {verified: true}\n")
	n.untilRoutes(6, peering)
	udp := n.flow(stream.UDP)
	certify := func(domain, more string) {
		folder := strings.ToLower(domain)
		n.keys(fmt.Sprintf("issue %s %s --out %s/own.crt %s", domain, n.keys("show "+folder+"/key.pem"), folder, more))
		n.reload(domain, appending("trust: {roots: ../roots.pem, certificate: own.crt}"))
	}
	certify("B1", "--prefix 3fff:1::/32")
	for _, domain := range []string{"R1", "R3", "N1", "N3"} {
		certify(domain, "")
	}
	n.untilVerified(1, 5)
	testbed.Contains(t, n.on("bob", "nira routes alice"), "Unverified (N1 > ", "on our half, ", "on the far half, ", "has not signed it")
	for _, r := range decode[api.Routes](t, n.on("bob", "nira routes alice --profile signed --json")).Routes {
		if allowed := r.Path.Join(" ") == viaR1; allowed != (r.Forbidden == "") || allowed != r.Verified {
			t.Errorf("under the profile: %+v", r)
		}
	}
	certify("B2", "--prefix 3fff:2::/32")
	certify("R2", "")
	n.untilVerified(6, 0)
	for _, domain := range []string{"N1", "N3", "R1", "R2", "R3", "B1", "B2"} {
		n.reload(domain, func(text string) string { return regexp.MustCompile(`(?m)^  key: .*\n`).ReplaceAllString(text, "") })
	}
	n.until("N1 has its sessions", func() bool { return n.neighbour("N1", "R1").Reason+n.neighbour("N1", "R2").Reason == "" })
	n.untilVerified(6, 0)
	udp.lostNothing()

	// No secret is where others can read it.
	secret, _ := os.ReadFile(n.Path("N1", "key.pem"))
	public := n.log("N1") + n.on("N1", "nira status --json") + n.on("N1", "nira audit export") + n.get("N1", "/metrics").out + n.get("N1", "/v1/settings").out
	if line := strings.Split(string(secret), "\n")[1]; strings.Contains(public, line[24:]) {
		t.Error("the private key has leaked")
	}
}

func TestAccessRulesSayWhoMayCome(t *testing.T) {
	n := echoing(t, twoCustomers+"  carol: {domain: N2}\n  dave: {domain: N1}\n")
	key := func(node string) string { return n.status(node).Key }
	reason := func(node, neighbour, want string) {
		t.Helper()
		n.until(node+" says "+want, func() bool { return strings.Contains(n.neighbour(node, neighbour).Reason, want) })
	}
	reaches := func(host string) bool {
		return !strings.Contains(n.try(host, "nira routes alice").out+n.on(host, "nira status"), "refused the exchange")
	}
	for _, host := range []string{"alice", "carol", "dave"} {
		n.lab("kill " + host)
		_ = os.Remove(n.Path(addressing.Domain(host), "agent.db"))
	}
	n.reconfigure("alice", appending("access: {peers: {allow: [{domain: N1}], deny: [{name: dave.nira.test}]}}"))
	n.lab("start carol")
	n.lab("start dave")
	n.until("Carol and Dave are refused", func() bool { return !reaches("carol") && !reaches("dave") })
	n.untilLogged("alice", "access.peers does not admit it")
	udp := n.flow(stream.UDP)

	n.reload("N1", appending(fmt.Sprintf("access: {hosts: {allow: [{key: %q}]}}", key("bob"))))
	reason("dave", "N1", "does not admit this host")
	n.reload("R2", appending("access: {neighbours: {allow: [{root: lab}], deny: [{name: N2, relationship: customer}]}}"))
	reason("N2", "R2", "R2 does not admit N2")
	udp.lostNothing()
}

func TestAStrangerOnTheLANCannotPoseAsTheBorder(t *testing.T) {
	n := start(t, example+"  mallory: {domain: N1}\n")
	held := n.chains("bob")
	n.lab("kill mallory")
	n.lab("kill N1")
	n.keys("create other.key --root Other --roots other.pem")
	n.keys("issue N1 " + n.keys("show mallory/key.pem") + " --root-key other.key --roots other.pem --prefix 3fff:9::/32")
	for trusted, want := range map[string]string{"": "N1 shows no certificate", "trust: {roots: ../other.pem, certificate: ../N1.crt}": "Other, which is not among the roots"} {
		config := n.Path("mallory", "border.yaml")
		testbed.Write(t, config, "domain: N1\nkey_file: key.pem\ndata: .\nsocket: sock\nlan: eth0\ncore: {prefix: \"3fff:9::/32\", as: 65009}\n"+trusted)
		stranger, _ := n.background("mallory", "nira border --config "+config)
		n.untilLogged("bob", want)
		if trusted != "" {
			n.lab("start N1")
			n.until("Bob finds the true border beside the stranger", func() bool { return n.neighbour("bob", "N1").State == tipp.Up })
			n.lab("kill N1")
		}
		_ = stranger.Process.Kill()
		n.until("the stranger has gone", func() bool { return !n.try("mallory", "nira status").ok })
	}
	if got := n.chains("bob"); !slices.Equal(got, held) {
		t.Errorf("Bob has %v", got)
	}
}
