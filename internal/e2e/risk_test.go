package e2e

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/nira/nira/hostagent"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

// risky gives Bob four routes. With no rule he takes the worst.
const risky = `
domains:
  B1: {core: true, risk: 100}
  Cheap: {providers: [B1], risk: 10}
  Safe: {providers: [B1], risk: 1}
  Fair: {providers: [B1], risk: 4}
  Usual: {providers: [B1], risk: 20}
  N1: {providers: [Cheap, Safe, Fair, Usual]}
  N3: {providers: [B1], risk: 1000}
hosts:
  bob: {domain: N1, prefer: [Usual]}
  alice: {domain: N3}
links:
  - {between: [N1, Safe], cost: 10}
  - {between: [N1, Fair], cost: 4}
  - {between: [N1, Usual], cost: 20}
`

func TestGammaAndOverridesChooseByCostAndRisk(t *testing.T) {
	n := echoing(t, risky)
	open := n.socat("", "TCP6")
	takes := func(provider string, risk uint64) {
		t.Helper()
		n.untilRoutes(4, "N1 "+provider+" B1 N3")
		n.through(provider, "Usual", stream.Port, open.echoes)
		if r := n.routes("bob", alice)[0]; r.Risk != risk || !r.Verified {
			t.Errorf("want a verified risk of %d, got %+v", risk, r)
		}
	}
	n.untilRoutes(4, "N1 Usual B1 N3")
	testbed.Contains(t, n.on("bob", "nira use alice --gamma 1"), "(gamma 1)", "RISK", "Why: it has the least cost and risk")
	takes("Cheap", 1110)
	n.on("bob", "nira use alice --gamma 0")
	takes("Safe", 1101)
	n.setPolicy("bob", "  thrifty: {gamma: 0.9}\nrisks: {safe: 50, N3: 0}\n")
	takes("Fair", 104)
	n.lab("kill bob")
	n.lab("start bob")
	takes("Fair", 104)

	// A domain's new word reaches hosts, with its signature.
	n.reload("Cheap", func(text string) string { return strings.Replace(text, "risk: 10", "risk: 2", 1) })
	takes("Cheap", 102)
	n.reload("Cheap", func(text string) string { return strings.Replace(text, "risk: 2", "risk: 10", 1) })

	n.on("bob", "nira use alice --auto")
	testbed.Contains(t, n.on("bob", "nira routes alice --profile thrifty"), "* N1 > Cheap")
	n.until("a program has its own gamma", func() bool {
		return strings.Contains(n.on("bob", "nira run --gamma 0 -- nira routes alice"), "* N1 > Fair")
	})
	for _, bad := range []string{"2", "NaN"} {
		n.try("bob", "nira use alice --gamma "+bad).fails(t, "gamma is "+bad)
	}

	// A service's gamma orders the opener's routes, by the opener's own risks.
	const port = 7077
	n.inside("alice", func() error {
		return serveEchoes(t.Context(), hostagent.Client{Socket: n.Socket("alice")}, port, hostagent.Policy{Gamma: new(0.0)})
	})
	n.through("Fair", "Safe", port, func() { _ = echo(n.dial("bob", "tcp6", n.resolve("bob", alice), port), 10) })
}

func serveEchoes(ctx context.Context, agent hostagent.Client, port int, policy hostagent.Policy) error {
	listener, err := agent.Listen(ctx, fmt.Sprint(":", port), policy)
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() { _, _ = io.Copy(conn, conn); _ = conn.Close() }()
		}
	}()
	return nil
}

func TestThePageShowsRisksAndEditsAGamma(t *testing.T) {
	n := start(t, risky)
	const risks = "# Mine.\nrisks: {Safe: 50}\n"
	n.setPolicy("bob", risks)
	n.on("bob", "nira use alice --gamma 1")
	p := n.browse("bob")
	p.visit("name=alice")
	p.shows(route("N1 Safe B1 N3"), "risk 1150")
	p.shows(".profiles", "Safe 50")
	p.click(`[aria-label="Undo: gamma 1"]`, "")
	p.shows(route("N1 Usual B1 N3"), "in use")
	p.click("button", "New profile")
	p.fill("[name=Name]", "careful")
	p.fill("[name=Gamma]", "0.05")
	p.shows(".preview .active", "N1 › Fair › B1 › N3")
	p.click("button", "Save")
	p.shows(".profiles td", "gamma 0.05")
	if text, _ := os.ReadFile(n.Path("bob", "policy.yaml")); string(text) != "profiles:\n  careful:\n    gamma: 0.05\n"+risks {
		t.Errorf("the file is:\n%s", text)
	}
}
