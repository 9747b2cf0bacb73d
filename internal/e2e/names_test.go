package e2e

import (
	"os"
	"strings"
	"testing"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

func withoutAnchor(text string) string {
	return strings.Replace(text, "  trust_anchor: anchor\n", "", 1)
}

// rekeyAlice returns her new key, once she has published it. If it can, it puts her identity
// on the other side of Bob's, which swaps the channels that each may open.
func (n internet) rekeyAlice() string {
	old, bob := n.status("alice").Identity, n.status("bob").Identity
	n.lab("kill alice")
	var key keys.Public
	for tries := 0; tries == 0 || tries < 200 && identity.Of(key).Less(bob) == old.Less(bob); tries++ {
		_ = os.Remove(n.Path("alice", "key.pem"))
		var err error
		if key, err = keys.Create(n.Path("alice", "key.pem")); err != nil {
			n.t.Fatal(err)
		}
	}
	n.lab("start alice")
	n.untilAliceHasPublished()
	return key.String()
}

func (n internet) untilAliceHasPublished() {
	n.until("Alice has published", func() bool {
		servers := n.status("alice").Servers
		return servers[0].Published && servers[1].Published
	})
}

func (n internet) removeAlicesKey(servers ...string) {
	n.untilAliceHasPublished() // or she would put it back
	testbed.Write(n.t, n.Path("alice", "update"), "server ::1\nzone nira.test\nupdate delete _nira."+alice+"\nsend\n")
	for _, server := range servers {
		n.on(server, "nsupdate -k "+n.Path("alice", "tsig.key")+" "+n.Path("alice", "update"))
	}
}

func (n internet) expectTrust(want string) {
	n.t.Helper()
	if got := decode[api.Routes](n.t, n.on("bob", "nira routes alice --json")).KeyTrust; got != want {
		n.t.Errorf("key_trust is %q, and not %q", got, want)
	}
}

func (n internet) metrics(node string) string {
	return n.on(node, "curl -sS --unix-socket "+n.Socket(addressing.Domain(node))+" http://nira/metrics")
}

func TestWithNoAnchorAChangedKeyIsRefusedUntilItIsAccepted(t *testing.T) {
	n := echoing(t, example)
	n.reconfigure("bob", withoutAnchor)
	n.untilRoutes(5, peering)
	n.expectTrust("remembered")
	testbed.Contains(t, n.on("bob", "nira routes alice"), "Key: remembered")
	first, f := n.status("alice").Key, n.flow(stream.TCP)

	n.removeAlicesKey("nrls1", "nrls2")
	n.try("bob", "nira routes alice").fails(t, "had the key "+first, `"nira accept `+alice+`"`)
	n.try("bob", "ping -c1 "+alice).fails(t)
	f.lives("while its key is missing")
	n.lab("kill alice")
	n.lab("start alice")
	n.until("the same key is believed again", func() bool { return n.try("bob", "nira resolve alice").ok })

	second := n.rekeyAlice()
	n.try("bob", "nira routes alice").fails(t, "from "+first+" to "+second, "nira accept")
	n.try("bob", "nira resolve alice").fails(t, "nira accept")
	n.untilLogged("bob", "an answer of NRLS is refused")
	if strings.Contains(n.metrics("bob"), `refused_total{reason="key"} 0`) {
		t.Error("nothing was counted")
	}
	n.reconfigure("bob", func(text string) string { return text })
	n.until("Bob refuses after a restart", func() bool { return strings.Contains(n.try("bob", "nira routes alice").err, "nira accept") })
	n.until("Bob refuses her call", func() bool {
		n.try("alice", "nira routes bob")
		return strings.Contains(n.log("bob"), "refused another agent")
	})
	n.try("bob", "nira accept alice --key "+first).fails(t, "nothing is accepted")
	n.try("bob", "nira accept alice --key 7").fails(t, "not a public key")
	n.try("bob", "nira accept nobody").fails(t, "unknown name")
	if got := decode[api.Accepted](t, n.on("bob", "nira accept alice --json --key "+second)); got.Key.String() != second || got.Previous.String() != first {
		t.Errorf("got %+v", got)
	}
	n.reconfigure("bob", func(text string) string { return text })
	n.untilRoutes(5, peering)
	if n.flow(stream.TCP); n.resolve("bob", alice) != n.status("alice").Identity {
		t.Error("Bob does not use her new identity")
	}

	n.removeAlicesKey("nrls1", "nrls2")
	testbed.Contains(t, n.on("bob", "nira accept alice"), "has no key", "forgot "+second)
	n.expectTrust("")
}

func TestWithAnAnchorOnlyTheZoneCanChangeAKey(t *testing.T) {
	n := echoing(t, example)
	n.expectTrust("dnssec")
	testbed.Contains(t, n.on("bob", "nira routes alice"), "Key: validated by DNSSEC")
	n.rekeyAlice()
	n.untilRoutes(5, peering)
	identity, f := n.status("alice").Identity, n.flow(stream.TCP)

	// One server, and then both, say without a signature that she has no agent.
	for _, server := range []string{"nrls1", "nrls2"} {
		n.reconfigure(server, func(text string) string { return strings.Replace(text, "sign: true", "sign: false", 1) })
		n.removeAlicesKey(server)
		if n.expectTrust("dnssec"); n.resolve("bob", alice) != identity {
			t.Errorf("Bob believes %s", server)
		}
	}
	n.try("bob", "nira resolve nrls1").fails(t, "fails DNSSEC validation", "has no signature")
	n.untilLogged("bob", "fails DNSSEC validation")
	if metrics := n.metrics("bob"); strings.Contains(metrics, `{reason="dnssec"} 0`) || !strings.Contains(metrics, `{reason="key"} 0`) {
		t.Errorf("got %s", metrics)
	}
	n.reconfigure("bob", func(text string) string { return text })
	if n.untilRoutes(5, peering); n.resolve("bob", alice) != identity {
		t.Error("a restart lost her key")
	}
	f.lives("while no answer is valid")

	for text, want := range map[string]string{
		"nira.test. DS 1 13 2 00\n":                          "anchor, line 1",
		"example.org. DS 1 13 2 " + strings.Repeat("00", 32): "would validate no name in nira.test",
		"test. DS 1 13 2 " + strings.Repeat("00", 32):        "an anchor above nira.test",
	} {
		testbed.Write(t, n.Path("bob", "anchor"), text)
		nira("check", n.Path("bob", "config.yaml")).fails(t, want)
		n.try("B1", "nira agent --name bob.nira.test --nrls ::1 --data "+t.TempDir()+" --key-file "+n.Path("bob", "tsig.key")+" --trust-anchor "+n.Path("bob", "anchor")).fails(t, want)
	}
}
