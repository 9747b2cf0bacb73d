package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/audit"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/tipp"
)

// twoCustomers gives R2 a second one. Nothing is signed in pinned.
var (
	twoCustomers = strings.Replace(example, "  N3:", "  N2: {providers: [R2]}\n  N3:", 1)
	pinned       = "keys: pinned" + twoCustomers
)

func (n internet) rejection(node, from, reason string) (found api.Rejection) {
	for _, r := range n.status(node).Trust.Rejected {
		if r.From == from && r.Reason == reason {
			found = r
		}
	}
	return found
}

func (n internet) untilRejected(node, from, reason, last string) {
	n.t.Helper()
	n.until(fmt.Sprintf("%s rejects as %s: %s", node, reason, last), func() bool { return strings.Contains(n.rejection(node, from, reason).Last, last) })
}

func (n internet) chains(node string) (chains []string) {
	for _, a := range n.status(node).Addresses {
		chains = append(chains, fmt.Sprint(a.Path.Join("/"), " ", a.Prefix))
	}
	return chains
}

func (n internet) untilVerified(verified, unverified int) {
	n.t.Helper()
	testbed.Eventually(n.t, func() error {
		routes, count := n.routes("bob", alice), map[bool]int{}
		for _, r := range routes {
			if count[r.Verified]++; r.Verified != (r.Unverified == "") {
				return fmt.Errorf("a route has a reason only if it is unverified, but got %+v", r)
			}
		}
		if count[true] != verified || count[false] != unverified {
			return fmt.Errorf("want %d routes verified and %d not, got %+v", verified, unverified, routes)
		}
		return nil
	})
}

func (n internet) rejectsNothing(nodes ...string) {
	n.t.Helper()
	for _, node := range nodes {
		if rejected := n.status(node).Trust.Rejected; len(rejected) > 0 {
			n.t.Errorf("%s has rejected %+v", node, rejected)
		}
	}
}

func TestFalseChainsAreRejectedWhileHonestOnesCarryTraffic(t *testing.T) {
	n := echoing(t, twoCustomers)
	n.untilVerified(5, 0)
	n.rejectsNothing("R2", "R3", "N1", "N2", "N3", "bob", "alice")
	held, addresses, udp := n.chains("N1"), n.chains("bob"), n.flow(stream.UDP)
	for _, c := range []struct{ lie, victim, from, last string }{
		{"R2 --claim B2", "N1", "R2", "R2 signed in the name of B2"},
		{"R2 --claim R1", "N1", "R2", "R2 signed in the name of R1"},
		{"R2 --prefix B2", "N1", "R2", "but holds 3fff:1:"},
		{"N1 --claim R3", "bob", "border", "N1 signed in the name of R3"},
		{"N1 --prefix N3", "bob", "border", "but holds 3fff:1:"},
	} {
		n.lab("lie " + c.lie)
		n.untilRejected(c.victim, c.from, "forged", c.last)
		n.untilRoutes(5, peering)
		if !slices.Equal(n.chains("N1"), held) || !slices.Equal(n.chains("bob"), addresses) {
			t.Errorf("after %s, N1 has %v and Bob %v", c.lie, n.chains("N1"), n.chains("bob"))
		}
	}
	testbed.Contains(t, n.lab("status"), "(lying)")
	testbed.Contains(t, n.on("N1", "nira status")+n.on("bob", "nira status"), "Rejected statements")
	testbed.Contains(t, n.get("N2", "/metrics").succeeds(t), `nira_rejected_statements_total{from="R2",reason="forged"}`)
	n.lab("heal")
	n.untilVerified(5, 0)
	udp.lostNothing()

	for line, want := range map[string]string{
		"R2": "give any of", "bob --replay": "not a domain", "R2 --claim B1": "no lie", "R2 --claim R7": "R7", "B1 --replay": "no link record",
		"R1 --contradict": "two customers", "R2 --prefix N2": "no global prefix that does not come through R2",
	} {
		run(n.labCommand("lie "+line)).fails(t, want)
	}
}

// This shows that the lie is a real one, and what certificates add.
func TestWithPinnedKeysALieGoesThroughAndNothingIsVerified(t *testing.T) {
	n := start(t, pinned)
	n.untilVerified(0, 5)
	testbed.Contains(t, n.on("bob", "nira routes alice"), "Unverified: no roots are configured.")
	n.lab("lie R2 --claim B2")
	n.until("Bob has the false chain", func() bool { return strings.Contains(strings.Join(n.chains("bob"), " "), "B2/R2/N1") })
	n.on("bob", "nira use alice --verified")
	n.try("bob", "nira routes alice").fails(t, "requires a verified route")
}

func TestAReplayIsRejectedEvenAfterARestart(t *testing.T) {
	n := echoing(t, strings.Replace(example, "B2: {core: true}", "B2: {core: true}\n  T: {providers: [R2]}\n  U: {providers: [T]}", 1))
	state := func() tipp.State {
		links := n.status("U").UpGraph
		return links[slices.IndexFunc(links, func(l api.Link) bool { return l.Link == tipp.Link{From: "R2", To: "B1"} })].State
	}
	udp := n.flow(stream.UDP)
	n.lab("lie T --replay")
	n.untilRejected("U", "T", "replayed", "from T to R2")
	// T keeps R2's true word that its link is down, and sends it again when that is no longer so.
	n.lab("cut R2 B1")
	n.until("U hears of the cut", func() bool { return state() == tipp.Down })
	n.lab("heal R2 B1")
	n.untilRejected("U", "T", "replayed", "from R2 to B1")
	n.on("U", "nira audit export") // which writes whatever is waiting
	n.lab("kill U")
	n.lab("start U")
	n.untilRejected("U", "T", "replayed", "older than one that came before")
	n.until("U has the link up", func() bool { return state() == tipp.Up })
	udp.lostNothing()
}

func TestAnAuditNamesTheDomainThatContradictsItself(t *testing.T) {
	n := echoing(t, twoCustomers)
	folder, udp := t.TempDir(), n.flow(stream.UDP)
	verify := func(more ...string) result {
		return nira(append([]string{"audit", "verify", "--roots", n.Path("N1", "../roots.pem")}, more...)...)
	}
	export := func() (rings []string) {
		for _, node := range []string{"N1", "N2", "R2"} {
			rings = append(rings, filepath.Join(folder, node))
			testbed.Write(t, filepath.Join(folder, node), n.on(node, "nira audit export"))
		}
		return rings
	}
	testbed.Contains(t, verify(export()...).succeeds(t), "No two contradict each other")

	n.lab("lie R2 --contradict")
	n.until("the audit fails", func() bool { return !verify(export()...).ok })
	n.lab("heal")
	n.lab("kill N2")
	n.lab("start N2")
	rings, proof := export(), filepath.Join(folder, "proof")
	verify(append(rings, "--proof", proof)...).fails(t, "signed by R2")
	verify(append(rings, "--proof", proof)...).fails(t, "signed by R2", "the proof is not written")
	udp.lostNothing()
	n.untilRoutes(5, peering)

	verdict := decode[audit.Report](t, verify(proof, "--json").out)
	if len(verdict.Contradictions) != 1 || verdict.Genuine != 2 || verdict.Contradictions[0].Domain != "R2" {
		t.Fatalf("got %+v", verdict)
	}
	testbed.Contains(t, verify(proof).out, "R2, certified by lab, signed both", "to N1, from", "to N2, from")
}

func TestAFloodOfBadSignaturesDelaysNoOtherNeighbour(t *testing.T) {
	n := echoing(t, example)
	udp, start := n.flow(stream.UDP), time.Now()
	n.lab("lie R2 --flood")
	n.until("the flood has used up its burst", func() bool { return n.rejection("N1", "R2", "forged").Count > 500 })
	for range 3 {
		n.lab("cut R1 B1")
		n.until("Bob hears of the cut through R1", func() bool { return strings.Contains(fmt.Sprint(n.status("bob").UpGraph), "{R1 B1} down") })
		n.lab("heal R1 B1")
		n.untilRoutes(5, peering)
	}
	udp.lostNothing()
	// A bad signature costs 11 of a budget of 6,000, and 500 a second.
	if got, limit := n.rejection("N1", "R2", "forged").Count, (6000+500*time.Since(start).Seconds())/11; float64(got) > limit {
		t.Errorf("N1 has checked %d bad signatures, and its budget is %.0f", got, limit)
	} else if lines := strings.Count(n.log("N1"), "rejected a statement"); float64(lines) > 1+time.Since(start).Seconds()/10 {
		t.Errorf("N1 has logged %d lines", lines)
	}
}

func TestAWrongClockIsWarnedOfAndTakesNothingDown(t *testing.T) {
	n := echoing(t, example)
	held, tcp := n.chains("bob"), n.flow(stream.TCP)
	warns := func(node, text string) {
		t.Helper()
		n.untilStatusShows(node, text)
	}
	// The last is past the end of every certificate.
	for _, c := range [][2]string{{"48h", "48h0m0s ahead of"}, {"-48h", "48h0m0s behind"}, {"20000h", "20000h0m0s ahead of"}} {
		n.lab("lie R2 --clock " + c[0])
		warns("N1", "the clock of R2 is "+c[1])
		warns("R2", "the clock of B1 is")
		if c[0] == "-48h" { // N3 sees only an expired peering, beside chains that are in their time
			n.untilVerified(2, 2)
			hears := func(state tipp.State) {
				n.until("Bob has R2's link "+string(state), func() bool {
					return slices.ContainsFunc(n.status("bob").UpGraph, func(l api.Link) bool { return l.From == "R2" && l.To == "B1" && l.State == state })
				})
			}
			n.lab("cut R2 B1")
			hears(tipp.Down)
			n.lab("heal R2 B1")
			hears(tipp.Up)
		} else {
			n.untilVerified(2, 3)
		}
		tcp.lives("with the clock wrong by " + c[0])
		if got := n.chains("bob"); !slices.Equal(got, held) {
			t.Errorf("with the clock wrong by %s, Bob has %v", c[0], got)
		}
	}
	n.lab("heal")
	n.untilVerified(5, 0)
}
