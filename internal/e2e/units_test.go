package e2e

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

// onlyCapabilitiesOf is a command that runs another with what a unit, and its drop-ins, leave it.
func onlyCapabilitiesOf(t *testing.T, files ...string) string {
	set := "-all"
	for _, file := range files {
		text, _ := os.ReadFile("../../deploy/" + file)
		line := regexp.MustCompile(`(?m)^CapabilityBoundingSet=(.*)`).FindSubmatch(text)
		if line == nil {
			t.Fatalf("%s bounds no capabilities", file)
		}
		set += strings.NewReplacer("cap_", ",+", " ", "").Replace(strings.ToLower(string(line[1])))
	}
	return "setpriv --no-new-privs --inh-caps -all --bounding-set " + set
}

func TestEachDaemonWorksWithOnlyItsUnitsCapabilities(t *testing.T) {
	n := echoing(t, "forwarding: xdp"+oneRoute)
	testbed.Need(t, "setpriv")
	confine := func(node, role string, dropIns ...string) {
		n.lab("kill " + node)
		if role != "nrls" && dropIns == nil { // so that it must make everything itself
			n.edit(node, strings.NewReplacer("xdp", "kernel").Replace)
			if cleaned := n.on(node, "nira clean --config /none"); role == "border" {
				testbed.Contains(t, cleaned, "xdp nira_forward", "table nira_border")
			}
			if left := n.on(node, "ip link") + n.on(node, "ip -6 route show table all"); regexp.MustCompile(`xdp|nira|proto 17`).MatchString(left) {
				t.Errorf("%s is not clean:\n%s", node, left)
			}
			n.on(node, "sysctl net.ipv6.conf.all.forwarding=0")
		}
		n.background(node, onlyCapabilitiesOf(t, append(dropIns, "nira-"+role+".service")...)+" nira "+role+" --config "+n.Path(addressing.Domain(node), "config.yaml"))
		n.until(node+" answers", func() bool { return n.try(node, "nira status").ok })
	}
	for _, node := range []string{"B1", "N1"} { // one with BGP, and one with a host
		confine(node, "border")
	}
	confine("R1", "border", "xdp.conf")
	confine("nrls1", "nrls")
	confine("bob", "agent")
	n.untilRoutes(1, "N1 R1 B1 B2 N3")
	n.until("Bob has published", func() bool {
		servers := n.status("bob").Servers
		return len(servers) == 2 && servers[0] == api.Server{Address: servers[0].Address, Published: true}
	})
	n.flow(stream.UDP)
	n.socat(asNobody+" nira run --via R1 --", "TCP6")
	if s := n.status("R1"); s.Forwarding != "xdp" || s.Fallbacks != nil {
		t.Errorf("R1 forwards by %s: %q", s.Forwarding, s.Fallbacks)
	}
	n.byXDP("R1")
}
