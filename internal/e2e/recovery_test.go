package e2e

import (
	"bufio"
	"context"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/testbed"
)

// pingThrough runs nira ping on Bob and makes a fault. It returns the line that
// tells of the new route, once that route has answered.
func (n internet) pingThrough(fault, avoided string) (change string) {
	command := n.labCommand("exec bob -- nira ping " + alice + " -i 10ms -c 2000")
	out, _ := command.StdoutPipe()
	if err := command.Start(); err != nil {
		n.t.Fatal(err)
	}
	lines := bufio.NewScanner(out)
	for lines.Scan() {
		if strings.HasPrefix(lines.Text(), "reply") {
			break
		}
	}
	n.lab(fault)
	for lines.Scan() {
		if route, _, _ := strings.Cut(lines.Text(), " ("); strings.HasPrefix(route, "route") && !strings.Contains(route, avoided) {
			change = lines.Text()
		} else if change != "" && strings.HasPrefix(route, "reply") {
			break
		}
	}
	_ = command.Process.Signal(os.Interrupt)
	var rest strings.Builder
	for lines.Scan() {
		rest.WriteString(lines.Text())
	}
	if err := command.Wait(); err != nil || change == "" || !strings.Contains(rest.String(), "longest gap") {
		n.t.Fatalf("after %q the ping did not recover: %v\n%s", fault, err, &rest)
	}
	return change
}

func TestPingRecovers(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		via, fault, avoided string
		left                int
		reason              string
	}{
		"from a cut on Bob's side":   {"R1", "cut R1 B1", "R1", 3, "the link R1-B1 is down"},
		"from a cut on Alice's side": {"B2", "cut B2 R3", "B2", 3, "the link R3-B2 is down"},
		"from a cut in the Core":     {"B2", "cut B1 B2", "B2", 3, "the link B1-B2 is down"},
		"from a silent cut":          {"B2", "cut B2 R3 --silent", "B2", 3, "the link R3-B2 is down"}, // once Alice's border notices
		"from a blackhole":           {"R2", "blackhole R2", "R2", 2, "its probes went unanswered"},
	} {
		t.Run(name, func(t *testing.T) {
			n := start(t, "")
			chosen := map[string]string{"R1": viaR1, "R2": peering, "B2": "N1 R1 B1 B2 R3 N3"}[c.via]
			n.on("bob", "nira use alice --via "+c.via)
			n.untilRoutes(5, chosen) // a slow first probe may rank another above it for a while
			change := n.pingThrough(c.fault, c.avoided)
			if !strings.HasPrefix(c.fault, "cut") || strings.HasSuffix(c.fault, "--silent") {
				testbed.Contains(t, change, "(timeout: ")
			}
			n.until("the route's failure is explained", func() bool { return n.routes("bob", alice)[0].Reason == c.reason })
			n.untilRoutes(c.left, map[bool]string{true: viaR1, false: peering}[c.via == "R2"])
			if neighbour := n.status("N1").Neighbours[1]; neighbour.Name != "R2" || neighbour.State != "up" {
				t.Errorf("R2 must still talk to N1: %+v", neighbour)
			}
			n.lab("heal")
			n.untilRoutes(5, chosen)
		})
	}
}

// With no traffic there is no silence and no ICMP, so only TIPP can tell.
func TestTIPPMovesAnIdleHost(t *testing.T) {
	n := start(t, "")
	n.untilRoutes(5, peering)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	events := make(chan api.Event, 100)
	go func() { _ = n.Client("bob").Events(ctx, func(e api.Event) { events <- e }) }()
	n.until("the event stream is open", func() bool {
		n.on("bob", "nira use alice --via R1")
		n.on("bob", "nira use alice --auto")
		return len(events) > 0
	})
	n.lab("cut R2 R3 --silent")
	n.until("TIPP moves the route", func() bool { return len(events) > 0 && (<-events).Cause == "tipp" })
	n.untilRoutes(4, viaR1)
}

func TestLookupsSurviveAServerAndARoute(t *testing.T) {
	n := start(t, "")
	n.lab("kill nrls1")
	for _, provider := range []string{"R1", "R2"} {
		n.lab("heal")
		n.lab("blackhole " + provider)
		// Only a server's answer can show that a name is unknown.
		n.try("bob", "nira routes no-"+provider).fails(t, "unknown name")
	}
	n.lab("kill nrls2")
	n.try("bob", "nira routes carol").fails(t, "no NRLS server")
	if !slices.ContainsFunc(n.routes("bob", alice), func(r api.Route) bool { return r.Active && r.State == "up" }) {
		t.Error("a known peer must outlive its servers")
	}
}
