package e2e

import "testing"

func TestThePageShowsWhatIsNotVerifiedAndWhy(t *testing.T) {
	n := start(t, example)
	n.lab("lie R2 --claim B2")
	n.lab("lie R1 --clock -48h")
	p := browse(t, n.labCommand("web"))
	for node, texts := range map[string][]string{"N1": {"R2 signed in the name of B2", "clock of R1"}, "bob": {"kept, but unverified"}} {
		p.visit("node=" + node + "&name=alice")
		p.shows(".trust", texts...)
		p.shows(".verified", "✓ verified")
		p.shows(`.verified[title*="the statement of R1 expired"]`, "unverified")
		if node == "bob" {
			p.shows("small", "Unverified: on our half, the statement of R1 expired")
		}
		p.looksRight("trust-" + node)
	}
}
