package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/topology"
)

// play breaks the paper's example by clicking. After each step, it calls a function with
// a domain that the stream should cross, and one that it should not.
func (p *page) play(name string, crosses func(domain, not string)) {
	act := func(id, action string) {
		p.t.Helper()
		p.click(`.map [data-id="`+id+`"]`, "")
		p.click(".actions button", action)
	}
	p.lights(peeringLinks)
	p.click(route(viaR1), "")
	p.lights(viaR1Links)
	p.shows(".reading", "ms")
	crosses("R1", "R2")
	act("b1 r1", "Cut silently")
	p.shows(`.edge.down[data-id="b1 r1"]`, "silently dropping")
	p.lights(peeringLinks)
	p.shows(".moves .failure", "Silence", "moved after")
	crosses("R2", "R1")
	p.looksRight(name)

	act("b1 r1", "Heal")
	p.lights(viaR1Links)
	act("b1", "Blackhole")
	p.shows(".vertex.down", "forwards nothing")
	p.lights(peeringLinks)
	act("r2 r3", "Cut")
	p.shows(".routes .problem", "No working route")
	p.click("button", "Heal everything")
	p.lights(viaR1Links)
	crosses("R1", "R2")

	p.click("a", "See it as bob does")
	p.shows("h1", "bob.nira.test")
	p.lights(viaR1Links)
	p.click(`.map [data-id="n1 r2"]`, "")
	p.click(".actions button", "Use N1 › R2 › R3 › N3")
	p.lights(peeringLinks)
	p.click(".brand", "")
	p.shows("button", "Heal everything") // until then, the map is bob's, which has a B1 too
	p.click(`.map [data-id="b1"]`, "")
	p.click("a", "Open its page")
	p.fill("[name=src]", "3fff:1:1100::1:1")
	p.fill("[name=dst]", "3fff:2:1100::1:1\r")
	p.shows(".lookup", "routing", "Forwarded to B2")
}

func TestALabIsBrokenAndHealedByClicking(t *testing.T) {
	n := echoing(t, "")
	talk := n.socat("", "TCP6")
	browse(t, n.labCommand("web")).play("lab", func(domain, not string) { n.through(domain, not, stream.Port, talk.echoes) })
}

// unprivileged runs nira as nobody, where we can.
func unprivileged(args ...string) *exec.Cmd {
	command := exec.Command(program, args...)
	if os.Geteuid() == 0 {
		command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	}
	return command
}

func TestTheSimulatorIsTheSamePlaygroundWithoutRoot(t *testing.T) {
	t.Parallel()
	p := browse(t, unprivileged("sim", "--web", ":0"))
	p.play("sim", func(string, string) { p.shows(".simulated", "Simulated") })
}

func TestNoLabelsOverlapAmongFiftyDomains(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "fifty.yaml")
	testbed.Write(t, path, strings.ReplaceAll(string(topology.Generate(1, 50)), "D7", "a-provider-with-a-very-long-name"))
	p := browse(t, exec.Command(program, "sim", path, "--web", "0"))
	p.shows(".edge.lit")
	p.until(`document.querySelectorAll(".vertex").length === 52`)
	p.looksRight("fifty")
	for name, place := range map[string]string{"fifty-host": "node=bob&name=alice", "fifty-border": "node=D21"} {
		p.visit(place)
		p.shows(".vertex.core")
		p.until(`!find(".note", "Probing")`)
		p.looksRight(name)
	}
}

func TestARelationshipFileIsSearchedAndPlotted(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "internet.txt")
	testbed.Write(t, path, nira("sim", "generate", "1000").succeeds(t))
	p := browse(t, exec.Command(program, "sim", path, "--web", "127.0.0.1:0", "--runs", "2"))
	p.shows(".picker", "1,000 networks")
	p.fill("[type=search]", "AS90")
	p.click("a.chip", "903")
	p.shows(".vertex.lit", "903")
	p.shows(".vertex.core")
	p.click("button", "draw them")
	p.until(`[...document.querySelectorAll(".plots img")].filter((image) => image.naturalWidth > 0).length === 7`)
	p.looksRight("atlas")
}

func TestTheDemosPageLeavesNoLab(t *testing.T) {
	reserve(t)
	command := exec.Command(program, "demo", "--web")
	url, stop := serve(t, command)
	testbed.Need(t, "curl")
	testbed.Contains(t, run(exec.Command("curl", "-fsS", strings.Replace(url, "/?", "/v1/nodes/bob/routes/alice?", 1))).succeeds(t), `"active":true`)
	if err := stop(); err != nil {
		t.Fatal(err)
	}
	expectNoTrace(t, "demo-"+strconv.Itoa(command.Process.Pid))
}
