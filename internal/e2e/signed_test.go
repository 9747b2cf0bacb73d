package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/testbed/stockdns"
)

func TestTheDSRecordOfAServerWithFlagsIsATrustAnchor(t *testing.T) {
	t.Parallel()
	testbed.Need(t, "delv")
	s := startNameServer(t, t.TempDir())
	s.operate("ds").fails(t, "no zone here is signed", "--sign")
	s.kill()
	s.start("--sign")
	s.operate("ds", "other.test").fails(t, "nira.test")
	ds := decode[api.Anchors](t, s.operate("ds", "nira.test", "--json").succeeds(t)).DS[0]
	if got, want := s.operate("ds").succeeds(t), fmt.Sprintf("nira.test. 3600 IN DS %d 13 2 %s\n", ds.KeyTag, ds.Digest); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	testbed.Write(t, s.path("anchor"), s.operate("ds", "--bind").succeeds(t))
	s.kill()
	s.start("--sign")
	s.add(alice + ".")
	delv := exec.Command("delv", "@"+s.address.Addr().String(), "-p", fmt.Sprint(s.address.Port()), "-a", s.path("anchor"), "+root=nira.test", alice, "AAAA")
	testbed.Contains(t, run(delv).succeeds(t), "; fully validated", "3fff::1")
	nira("nrls", "--sign").fails(t, "--zone FILE")
}

func TestUnboundValidatesThreeLevelsFromAHostsAnchor(t *testing.T) {
	text, _ := os.ReadFile("../../examples/hierarchy.yaml")
	n := start(t, string(text))
	testbed.Need(t, "unbound")
	anchor, _ := os.ReadFile(n.Path("bob", "anchor"))
	for _, server := range []string{"nrls1", "nrls2"} {
		if got := n.on(server, "nira nrls ds"); got != strings.ReplaceAll(string(anchor), "\t", " ") {
			t.Errorf("%s has %q, and Bob %q", server, got, anchor)
		}
	}
	command, err := stockdns.Server{
		Folder: t.TempDir(), Listen: netip.MustParseAddrPort("127.0.0.1:5300"), Zone: "nira.test", Primary: netip.MustParseAddrPort("[3fff:1::53]:53"), Anchor: n.Path("bob", "anchor"),
	}.Command("unbound")
	if err != nil {
		t.Fatal(err)
	}
	n.background("bob", strings.Join(command, " "))
	const dig = "dig +dnssec @127.0.0.1 -p 5300 "
	n.until("Unbound answers", func() bool { return n.try("bob", dig+"SOA nira.test").ok })
	testbed.Contains(t, n.on("bob", dig+"SVCB _nira.alice.n3.r3.nira.test"), " ad;", "NOERROR", "R3/N3")
	testbed.Contains(t, n.on("bob", dig+"AAAA carol.n3.r3.nira.test"), " ad;", "NXDOMAIN")
}
