package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/topology"
)

// listed returns the prefixes that a server has under a domain's name, each with its LAN's length.
func (n internet) listed(server, name string) (prefixes []string) {
	for line := range strings.Lines(n.on(server, "dig +short @::1 SVCB _nira."+name)) {
		record, err := dns.NewRR("a. SVCB " + line)
		if err != nil {
			n.t.Fatal(err)
		}
		var addr net.IP
		var held, lan int
		for _, value := range record.(*dns.SVCB).Value {
			if hint, ok := value.(*dns.SVCBIPv6Hint); ok {
				addr = hint.Hint[0]
			} else if value.Key() == 65285 {
				_, _ = fmt.Sscanf(value.String(), "%d,%d", &held, &lan) // zeros match nothing
			}
		}
		prefixes = append(prefixes, fmt.Sprint(netip.PrefixFrom(netip.AddrFrom16([16]byte(addr)), held).Masked(), " ", lan))
	}
	slices.Sort(prefixes)
	return prefixes
}

// lists returns an error unless a server has just the prefixes that a domain holds, and there are so many.
func (n internet) lists(server, name, domain string, count int) error {
	var want []string
	for _, a := range n.status(domain).Addresses {
		want = append(want, fmt.Sprint(a.Prefix, " 64"))
	}
	slices.Sort(want)
	if got := n.listed(server, name); !slices.Equal(got, want) || len(got) != count {
		return fmt.Errorf("%s has %v for %s, which should be the %d of %v", server, got, name, count, want)
	}
	return nil
}

func TestADomainsNameFollowsItsPrefixes(t *testing.T) {
	n := start(t, topology.Small)
	untilListed := func(server, name string, count int) {
		t.Helper()
		testbed.Eventually(t, func() error { return n.lists(server, name, "N1", count) })
	}
	for domain, count := range map[string]int{"B2": 1, "R3": 3, "N1": 3} {
		if err := n.lists("nrls2", strings.ToLower(domain)+".nira.test", domain, count); err != nil {
			t.Error(err)
		}
	}
	n.on("alice", "ping -c1 n1")

	// A withdrawn prefix stays while it works, and its address goes at once.
	var entry string
	n.reload("R1", func(text string) string {
		entry = neighbourEntry("N1").FindString(text)
		return strings.Replace(text, entry, "", 1) + "grace: 4s\n"
	})
	n.until("N1 has one address", func() bool { return n.on("nrls1", "dig +short @::1 AAAA n1.nira.test") == "3fff:1:2100::1\n" })
	if err := n.lists("nrls1", "n1.nira.test", "N1", 3); err != nil {
		t.Error(err)
	}
	untilListed("nrls1", "n1.nira.test", 2)

	// A dead server delays no other, and catches up by a chain that works, though TIPP has not yet missed the other.
	n.lab("kill nrls1")
	n.reload("R1", strings.NewReplacer("neighbours:\n", "neighbours:\n"+entry).Replace)
	untilListed("nrls2", "n1.nira.test", 3)
	n.untilStatusShows("N1", "no NRLS server")
	n.lab("blackhole R2")
	n.lab("start nrls1")
	untilListed("nrls1", "n1.nira.test", 3)
	n.lab("heal")

	// A reload takes a new lease, which is renewed until the section goes.
	n.edit("N1", strings.NewReplacer("nrls:\n", "nrls:\n  lease: 2s\n").Replace)
	testbed.Contains(t, n.on("N1", "nira reload"), "nrls.lease")
	n.reload("N3", strings.NewReplacer("nrls:\n", "nrls:\n  lease: 4s\n").Replace)
	n.until("N3 has the short lease", func() bool { return n.status("N3").Servers[0].Published })
	n.lab("kill N3")
	n.until("N3 expires", func() bool { return n.listed("nrls1", "n3.nira.test") == nil })
	if err := n.lists("nrls1", "n1.nira.test", "N1", 3); err != nil {
		t.Error("the lease was not renewed:", err)
	}
	n.reload("N1", func(text string) string { return regexp.MustCompile(`nrls:\n(  .*\n)*`).ReplaceAllString(text, "") })
	n.until("N1 expires", func() bool { return n.listed("nrls1", "n1.nira.test") == nil })
}

func TestEachDomainHasANameInAHierarchyOfZones(t *testing.T) {
	text, err := os.ReadFile("../../examples/hierarchy.yaml")
	if err != nil {
		t.Fatal(err)
	}
	n := start(t, string(text))
	for domain, server := range map[string]string{"N1": "nrls1", "R3": "nrls3"} { // the second is also a zone
		name := strings.ToLower(domain) + ".nira.test"
		if err := n.lists(server, name, domain, 3); err != nil {
			t.Error(err)
		}
		n.on("alice", "ping -c1 "+name)
	}
}

func TestALabStartsThoughADomainReachesNoNameServer(t *testing.T) {
	n := start(t, `
domains:
  B1: {core: true}
  B2: {core: true}
  R1: {providers: [B1]}
  N1: {providers: [R1]}
  R2: {providers: [B2]}
links: [{between: [R1, B1], loss: 100%}, {between: [B1, B2], loss: 100%}]
`)
	if err := n.lists("nrls2", "r2.nira.test", "R2", 1); err != nil {
		t.Error(err)
	}
	if got := n.listed("nrls1", "n1.nira.test"); got != nil {
		t.Errorf("got %v", got)
	}
}
