package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/nira/nira/internal/testbed"
)

// samples copies the sample configurations, and makes the keys that they name.
func samples(t *testing.T) (path func(string) string) {
	folder := t.TempDir()
	if err := os.CopyFS(folder, os.DirFS("../../deploy")); err != nil {
		t.Fatal(err)
	}
	path = func(file string) string { return filepath.Join(folder, file) }
	if key := nira("keys", "create", path("border.pem")).succeeds(t); key != nira("keys", "show", path("border.pem")).succeeds(t) {
		t.Error("create and show disagree")
	}
	nira("keys", "create", path("agent.pem")).succeeds(t)
	nira("keys", "create", "--tsig", "bob.nira.test", path("tsig.key")).succeeds(t)
	return path
}

func TestTheSamplesAndTheManualAreValid(t *testing.T) {
	t.Parallel()
	path := samples(t)
	for file, kind := range map[string]string{"border.yaml": "border", "core.yaml": "border", "agent.yaml": "agent", "nrls.yaml": "nrls", "policy.yaml": "policy"} {
		testbed.Contains(t, nira("check", "--json", path(file)).succeeds(t), `"kind": "`+kind+`"`)
	}
	nira("keys", "create", path("root.key"), "--root", "Example", "--roots", path("roots.pem")).succeeds(t)
	key := strings.TrimSpace(nira("keys", "show", path("border.pem")).succeeds(t))
	nira("keys", "issue", "R2", key, "--root-key", path("root.key"), "--roots", path("roots.pem"), "--out", path("R2.crt")).succeeds(t)
	nira("keys", "issue", "Kim", key, "--interior", "R2", "--role", "software-master", "--root-key", path("root.key"), "--roots", path("roots.pem"), "--out", path("kim.crt")).succeeds(t)
	testbed.Write(t, path("empty.wasm"), emptyModule)
	for _, module := range []string{"lowest-delay", "cost-risk", "delay-applet"} {
		nira("interior", "sign", path("empty.wasm"), "--key", path("border.pem"), "--certificate", path("kim.crt"), "--out", path(module+".module")).succeeds(t)
	}
	key = strings.TrimSpace(nira("keys", "create", path("a.key")).succeeds(t))
	nira("keys", "issue", "a", key, "--interior", "R2", "--root-key", path("root.key"), "--roots", path("roots.pem"), "--out", path("a.crt")).succeeds(t)
	pages, _ := filepath.Glob("../../docs/*.md")
	blocks := 0
	for _, page := range pages {
		text, _ := os.ReadFile(page)
		for _, block := range regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(string(text), -1) {
			testbed.Write(t, path("block.yaml"), block[1])
			nira("check", path("block.yaml")).succeeds(t)
			blocks++
		}
	}
	if blocks == 0 {
		t.Error("the manual has no example")
	}
}

func TestTheExamplesRun(t *testing.T) {
	text, _ := os.ReadFile("../../examples/two-providers.yaml")
	n := start(t, string(text))
	if routes := n.routes("laptop", "server"); len(routes) != 4 || !routes[0].Path.Contains("Fibre") {
		t.Errorf("got %+v", routes)
	}
}

func TestAWrongConfigurationStartsNothing(t *testing.T) {
	t.Parallel()
	path := samples(t)
	for _, c := range [][5]string{
		{"border", "border.yaml", "slot_bits", "slotbits", `line 5: unknown key "slotbits" in the file; did you mean "slot_bits"?`},
		{"border", "border.yaml", "slot_bits: 8", "slot_bits: 0", "line 5: slot_bits is 0; use 1 to 24"},
		{"border", "border.yaml", "border.pem", "none.pem", `line 3: ` + path("none.pem") + ` does not exist; make it with "nira keys create"`},
		{"border", "border.yaml", "relationship: peer", "relationship: friend", "line 13: relationship: \"friend\" is not valid"},
		{"border", "border.yaml", "eth3", "eth1", "line 19: the interface eth1 is also used on line 9"},
		{"border", "border.yaml", "name: N1", "name: b1", "line 17: the name b1 is also used on line 7"},
		{"border", "border.yaml", "fe80::2", "3fff::2", "line 20: 3fff::2 is not valid here; use the neighbour's link-local address"},
		{"border", "border.yaml", "key: fZ7", "key: Z7", "line 21: key: "},
		{"border", "border.yaml", "    address: fe80::2\n", "", `line 17: neighbours lacks the key "address"`},
		{"border", "core.yaml", "3fff:1::/32", "3fff:1::1/32", "line 5: 3fff:1::1/32 has bits set past its length; did you mean 3fff:1::/32?"},
		{"border", "border.yaml", "cost: 5", "upstreams: [B2]", "line 22: upstreams: B2 is not one of our providers or peers"},
		{"border", "border.yaml", "cost: 5", "upstreams: []", "line 22: upstreams is empty"},
		{"border", "border.yaml", "cost: 5", "expose_to: [N1]", "line 17: N1 is a customer; upstreams and hide are for a customer"},
		{"border", "border.yaml", "cost: 5", "hide: [a/b/c]", `line 22: hide: "a/b/c" is not valid`},
		{"border", "border.yaml", "cost: 5", "more_links: [{interface: eth1, address: 'fe80::2'}]", "line 22: the interface eth1 is also used"},
		{"border", "border.yaml", "lan: eth0", "transit: [[B1, N1]]", "line 4: transit: N1 is not one of our providers or peers"},
		{"border", "border.yaml", "lan: eth0", "transit: [[B1]]", "line 4: an offer of transit names two different neighbours"},
		{"border", "border.yaml", "lan: eth0", "forwarding: dpdk", `line 4: forwarding: "dpdk" is not valid`},
		{"border", "core.yaml", "as: 4200000001", "kernel_table: 9", "line 8: with kernel_table, the other daemon has the session"},
		{"agent", "agent.yaml", "name: bob.nira.test", "name: bob", "line 1: bob is not in the zone"},
		{"agent", "agent.yaml", "2001:db8::53", "::1", "line 9: [::1]:53 is the agent's own resolver"},
		{"agent", "agent.yaml", "name: bob.nira.test", "expose: {services: [{port: 22, through: []}]}\nname: bob.nira.test", "line 1: through is empty"},
		{"nrls", "nrls.yaml", "3fff:1::53", "nrls1", `line 1: listen: "nrls1" is not valid`},
	} {
		text, _ := os.ReadFile(path(c[1]))
		testbed.Write(t, path("wrong.yaml"), strings.Replace(string(text), c[2], c[3], 1)+"data: data\n")
		nira("check", path("wrong.yaml")).fails(t, "wrong.yaml, "+c[4])
		if !t.Failed() { // or it would run on this machine
			nira(c[0], "--config", path("wrong.yaml")).fails(t, "wrong.yaml, "+c[4])
		}
	}
	if _, err := os.Stat(path("data")); err == nil {
		t.Error("a daemon began to start")
	}
	testbed.Write(t, path("wrong.yaml"), "domains:\n  N1: {providers: [R7]}\n  R1: {core: true}\n")
	nira("lab", "up", "--name", "never", path("wrong.yaml")).fails(t, `wrong.yaml, line 2: domain N1: provider "R7" is not defined; did you mean "R1"?`)
	expectNoTrace(t, "never")
	nira("status", "--socket", path("none")).fails(t, "no daemon answers", "nira agent")
}
