package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/interior/sandbox/moduletest"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

// threeWays has Bob's packets cross R2 from b to c: directly, cheaply by a, or widely by d. For cost d
// sends to b, and for width b sends to d, so a careless change between the two would loop.
const threeWays = `zone: nira.test
domains:
  B1: {core: true}
  R2:
    providers: [B1]
    routers:
      links: [[a, b], [b, c], [a, c], [b, d], [d, c]]
      borders: {B1: a, N1: b, N3: c}
  N1: {providers: [R2]}
  N3: {providers: [R2]}
hosts:
  bob: {domain: N1}
  alice: {domain: N3}
links:
  - {between: [R2.b, R2.c], properties: {cost: 9}}
  - {between: [R2.b, R2.d], properties: {bandwidth: 100}}
  - {between: [R2.d, R2.c], properties: {bandwidth: 100, cost: 9}}
`

const emptyModule = "\x00asm\x01\x00\x00\x00"

// In each of these labs four routers compile modules under traffic. Beside all other tests they would wait for the
// processors, and their streams would use those up meanwhile. One alone leaves a third of the time idle, so two run at once.
func TestAlgorithms(t *testing.T) {
	t.Run("changing", func(t *testing.T) {
		t.Parallel()
		t.Run("one is loaded under traffic", loadUnderTraffic)
		t.Run("a broken module is reported, and rolled back from another router", rollBackABrokenModule)
	})
	t.Run("running", func(t *testing.T) {
		t.Parallel()
		t.Run("a class falls back from a module that never returns or eats memory", fallBackFromAFaultyModule)
		t.Run("instances run side by side", runInstancesSideBySide)
		t.Run("properties follow counters, and go with a failed applet", followCounters)
	})
}

func compiling(t *testing.T) internet { return reserveAlone(t).up(threeWays).echo() }

// operator has a folder of modules and programs for R2.
type operator struct {
	internet
	folder string
}

func (n internet) operator(sources ...string) operator {
	o := operator{n, n.t.TempDir()}
	for _, source := range sources {
		wasm, err := moduletest.Build(os.Getenv("NIRA_BUILT"), source)
		if err != nil {
			n.t.Fatal(err)
		}
		file := o.write(path.Base(source)+".wasm", string(wasm))
		nira("interior", "sign", file, "--key", n.Path("R2", "software-master.key")).succeeds(n.t)
	}
	return o
}

func (o operator) write(name, text string) string {
	testbed.Write(o.t, filepath.Join(o.folder, name), text)
	return filepath.Join(o.folder, name)
}

// order is patient, since the race detector slows a module's compilation tenfold and more.
func (o operator) order(router, line string) result {
	return o.try(router, "nira interior "+line+" --wait 10m --key "+o.Path("R2", "operator.key"))
}

// stage loads and advertises a program of one instance.
func (o operator) stage(name, classes, more string) result {
	o.t.Helper()
	o.order("R2.a", "load "+o.write("program.yaml", fmt.Sprintf("program: %s\ninstances: {all: {classes: {%s}}}\n%s", name, classes, more))).succeeds(o.t)
	return o.order("R2.a", "advertise")
}

func (o operator) rollout(router string) api.Rollout {
	return decode[api.Rollout](o.t, o.on(router, "nira interior --json"))
}

// carries waits until the streams' packets that cross a router are just those of some IP protocols.
func (n internet) carries(router string, flows []flow, protocols ...byte) {
	n.t.Helper()
	tap := n.tap(router)
	testbed.Eventually(n.t, func() error {
		for _, f := range flows {
			f.lives("through " + router)
		}
		var seen []byte
		tap.drain(true, func(p []byte, _ int) {
			if protocol, _, to := portsOf(p); to == stream.Port && !slices.Contains(seen, protocol) {
				seen = append(seen, protocol)
			}
		})
		if slices.Sort(seen); !slices.Equal(seen, protocols) {
			return fmt.Errorf("%s carries the protocols %v, and not %v", router, seen, protocols)
		}
		return nil
	})
}

func loadUnderTraffic(t *testing.T) {
	n := compiling(t)
	o := n.operator(moduletest.CostRisk, moduletest.WidestPath, moduletest.DelayApplet)
	flows := []flow{n.flow(stream.UDP), n.flow(stream.TCP)}
	o.stage("first", "cheap: {match: [{protocol: 17}], module: cost-risk.module, parameters: {gamma: 1}}, wide: {module: widest-path.module}",
		"applets: {delay: {module: delay-applet.module, period: 1s}}").succeeds(t)
	n.until("the applet has measured each link", func() bool {
		return !slices.ContainsFunc(o.rollout("R2.d").Links, func(l api.InteriorWire) bool { return l.Properties["delay"] == 0.0 })
	})
	preview := decode[api.ClassTables](t, n.on("R2.d", "nira interior preview --json --to c"))
	if got := fmt.Sprint(preview.Classes); got != "[{cheap map[a:map[c:c] b:map[c:a] d:map[c:b]] []} {wide map[a:map[c:c] b:map[c:d] d:map[c:c]] []}]" {
		t.Errorf("the preview is %s", got)
	}
	n.carries("R2.a", flows)
	n.carries("R2.d", flows)
	testbed.Contains(t, o.order("R2.c", "run").succeeds(t), "first is running")
	n.carries("R2.a", flows, overUDP)
	n.carries("R2.d", flows, overTCP)

	// Each class takes the other's way, and returns.
	o.stage("second", "cheap: {match: [{protocol: 6}], parameters: {weight: cost}}, wide: {module: widest-path.module}", "").succeeds(t)
	o.order("R2.b", "run").succeeds(t)
	n.carries("R2.a", flows, overTCP)
	n.carries("R2.d", flows, overUDP)
	o.order("R2.d", "rollback").succeeds(t)
	n.carries("R2.a", flows, overUDP)
	flows[0].lostNothing()
	flows[0] = n.flow(stream.UDP)
	for _, f := range flows {
		defer f.Stop(0)
	}
	if starts := strings.Count(n.log("R2.b"), "border started"); starts != 1 {
		t.Errorf("b has started %d times", starts)
	}

	n.lab("cut R2.a R2.c")
	n.carries("R2.a", flows)
	n.carries("R2.d", flows, overTCP)
	n.lab("heal")
	n.lab("kill R2.a")
	n.lab("start R2.a")
	testbed.Within(t, 10*time.Minute, func() error { // it compiles them again
		if stage := o.rollout("R2.a").Routers[0].Running; stage != api.StageRunning {
			return fmt.Errorf("after a restart, the program on a is %s", stage)
		}
		return nil
	})
	n.carries("R2.a", flows, overUDP)
}

func rollBackABrokenModule(t *testing.T) {
	n := compiling(t)
	o := n.operator(moduletest.Faulty)
	flows := []flow{n.flow(stream.UDP)}
	o.stage("sound", "cheap: {parameters: {weight: cost}}", "").succeeds(t)
	o.order("R2.a", "run").succeeds(t)
	n.carries("R2.a", flows, overUDP)

	const faulty = "odd: {module: faulty.module, parameters: {fault: %s}}"
	testbed.Contains(t, o.stage("round", fmt.Sprintf(faulty, "loop"), "").succeeds(t), "has a loop towards")
	n.try("R2.b", "nira interior preview").fails(t, "the class odd has a loop")
	o.order("R2.b", "run").fails(t, "has a loop towards", "--force")

	failed := o.stage("broken", "trapping: {match: [{dscp: 1}], module: faulty.module, parameters: {fault: trap}}, "+fmt.Sprintf(faulty, "stranger"), "")
	failed.fails(t, "has failed on a")
	testbed.Contains(t, failed.out, "class trapping: it trapped", "is no neighbour")
	o.order("R2.a", "run").fails(t, "not ready (failed): a, b, c, d")
	n.carries("R2.a", flows, overUDP)
	o.order("R2.a", "run --force").fails(t, "nira interior rollback")
	n.carries("R2.a", flows)
	testbed.Contains(t, n.on("R2.d", "nira interior"), "falls back to the shortest path", "is no neighbour")

	testbed.Contains(t, o.order("R2.d", "rollback").succeeds(t), "sound is running")
	n.carries("R2.a", flows, overUDP)
	flows[0].lostNothing()
}

func fallBackFromAFaultyModule(t *testing.T) {
	n := compiling(t)
	o := n.operator(moduletest.Faulty)
	flows := []flow{n.flow(stream.UDP), n.flow(stream.TCP)}
	o.stage("greedy", `spinning: {match: [{protocol: 17}], module: faulty.module, parameters: {fault: spin}},
  eating: {match: [{dscp: 1}], module: faulty.module, parameters: {fault: eat}}, cheap: {parameters: {weight: cost}}`, "").fails(t, "has failed")
	o.order("R2.a", "run --force").fails(t, "nira interior rollback")
	n.carries("R2.a", flows, overTCP) // the sound class is not held up
	for _, class := range []string{"spinning", "eating"} {
		n.until(class+" is reported", func() bool {
			return strings.Contains(n.on("R2.d", "nira interior"), class+": it was stopped at the limit")
		})
	}
	n.carries("R2.a", flows, overTCP)
	flows[0].lostNothing()
	flows[1].Stop(0)
}

func runInstancesSideBySide(t *testing.T) {
	n := compiling(t)
	o := n.operator(moduletest.WidestPath)
	flows := []flow{n.flow(stream.UDP), n.flow(stream.TCP)}
	const two = `program: two
instances:
  calls: {traffic: [{protocol: 17}], classes: {cheap: {parameters: {weight: cost}}}}
  files: {traffic: [{%s}], classes: {wide: {module: widest-path.module}}}`
	o.order("R2.a", "load "+o.write("p.yaml", fmt.Sprintf(two, "dscp: 0"))).fails(t, "calls", "files")
	for _, step := range []string{"load " + o.write("p.yaml", fmt.Sprintf(two, "protocol: 6")), "advertise", "run"} {
		o.order("R2.a", step).succeeds(t)
	}
	n.carries("R2.a", flows, overUDP)
	n.carries("R2.d", flows, overTCP)
	flows[0].lostNothing()
	flows[1].Stop(0)
}

func followCounters(t *testing.T) {
	n := compiling(t)
	o := n.operator(moduletest.Faulty)
	load := func() float64 {
		links := o.rollout("R2.d").Links
		bits, _ := links[slices.IndexFunc(links, func(l api.InteriorWire) bool { return l.From == "b" && l.To == "c" })].Properties["load"].(float64)
		return bits
	}
	video := n.flow(stream.Video)
	n.until("the load is advertised", func() bool { return load() > 0 })
	video.Stop(0)
	n.until("the load is gone", func() bool { return load() == 0 })

	sound := func() (names string) {
		for _, r := range n.status("R2.b").Interior.Routers {
			if r.Properties["word"] == "sound" {
				names += r.Name
			}
		}
		return names
	}
	o.stage("watchful", "x: {}", "applets: {watch: {module: faulty.module, period: 1s}}").succeeds(t)
	n.until("each applet has run", func() bool { return sound() == "abcd" })
	n.lab("cut R2.c R2.d")
	n.until("two have failed", func() bool { return sound() == "ab" })
	n.until("that is reported", func() bool { return strings.Contains(n.on("R2.b", "nira interior"), "a link is down") })
}

func TestOnlyTheDomainsOwnOperatorAndSoftwareMasterAreObeyed(t *testing.T) {
	n := start(t, threeWays)
	o := n.operator()
	empty, program := o.write("empty.wasm", emptyModule), o.write("p.yaml", "program: p\ninstances: {all: {classes: {x: {module: empty.module}}}}")
	// certify makes a key and its certificate, from the authority in a folder.
	certify := func(name, role, authority string) string {
		key := filepath.Join(o.folder, name+".key")
		nira("keys", "issue", name, strings.TrimSpace(nira("keys", "create", key).succeeds(t)), "--interior", "R2", "--role", role, "--out", filepath.Join(o.folder, name+".crt"),
			"--root-key", filepath.Join(authority, "authority.key"), "--roots", filepath.Join(authority, "authority.pem")).succeeds(t)
		return key
	}
	nira("keys", "create", filepath.Join(o.folder, "authority.key"), "--root", "other", "--roots", filepath.Join(o.folder, "authority.pem")).succeeds(t)

	o.write("empty.module", emptyModule)
	o.order("R2.a", "load "+program).fails(t, "line 2", "is not a signed module")
	nira("interior", "sign", empty, "--key", n.Path("R2", "operator.key")).fails(t, "may not sign a module")
	nira("interior", "sign", program, "--key", n.Path("R2", "software-master.key")).fails(t, "is not WebAssembly")
	nira("interior", "sign", empty, "--key", certify("stranger", "software-master", o.folder)).succeeds(t)
	o.order("R2.a", "load "+program).fails(t, "the module is refused")
	nira("interior", "sign", empty, "--key", n.Path("R2", "software-master.key")).succeeds(t)
	testbed.Contains(t, nira("check", program).succeeds(t), "the program p")
	n.try("R2.a", "nira interior load "+program+" --key "+certify("outsider", "operator", o.folder)).fails(t, "the order is refused")
	if r := o.rollout("R2.a"); r.Next != nil {
		t.Errorf("%s is staged", r.Next.Name)
	}

	o.order("R2.a", "load "+program).succeeds(t)
	o.order("R2.a", "run").fails(t, "nira interior advertise")
	unload := "nira interior unload --key " + certify("colleague", "operator", n.Path("R2", ""))
	n.try("R2.d", unload).fails(t, "give --roots")
	n.on("R2.d", unload+" --roots "+n.Path("R2", "authority.pem"))
	n.try("N1", "nira interior").fails(t, "its domain's only router")
}

func TestThePageDrawsTheInteriorAndAClassesPaths(t *testing.T) {
	n := start(t, strings.Replace(threeWays, "[d, c]]", "[d, c], [a, e, f]]", 1))
	o, p := n.operator(), browse(t, exec.Command(program, "web", "--socket", n.Socket("R2.c")))
	p.refused = regexp.MustCompile(`40[49] .*/interior/tables`) // an order can come between two requests
	hops := func(want string) {
		p.until(fmt.Sprintf(`[...document.querySelectorAll(".hop")].map((e) => e.dataset.hop).sort().join() === %q`, want))
	}
	p.shows(".rollout", "No program is running")
	o.stage("thrift", "cheap: {match: [{dscp: 8}], parameters: {weight: cost}}", "").succeeds(t)
	o.order("R2.a", "run").succeeds(t)
	o.stage("plain", "direct: {match: [{dscp: 46}]}", "").succeeds(t)
	p.shows(".rollout", "Running: thrift", "Next: plain", "DSCP 8", "ready")
	hops("a c,b a,d b,e a,f a")
	p.looksRight("interior")
	p.until(`Object.assign(find(".interior select"), {value: "direct (next)"}).dispatchEvent(new Event("change"))`)
	hops("a c,b c,d c,e a,f a")
}

// exerciseInterior needs a lab of its own, since a domain of several routers offers no transit.
func (d described) exerciseInterior() {
	const ok = http.StatusOK
	o := reserveAlone(d.t).up(threeWays).operator(moduletest.DelayApplet)
	server := httptest.NewServer(o.Client("R2.a").Proxy())
	defer server.Close()
	d.servers["router"] = server.URL
	defer delete(d.servers, "router")
	module, _ := os.ReadFile(filepath.Join(o.folder, "delay-applet.module"))
	d.ask("router", ok, "POST /v1/interior/modules", string(module))
	d.ask("router", http.StatusBadRequest, "POST /v1/interior/modules", "\x00asm")
	o.stage("first", "x: {}", "").succeeds(d.t)
	o.order("R2.a", "run").succeeds(d.t)
	o.stage("second", "y: {match: [{dscp: 1}]}", "").succeeds(d.t)
	d.ask("router", ok, "GET /v1/status", "")
	d.ask("router", ok, "GET /v1/interior", "")
	d.ask("router", ok, "GET /v1/interior/tables?program=next&class=y&to=b", "")
	d.ask("router", http.StatusNotFound, "GET /v1/interior/tables?program=running&class=y", "")
	d.ask("router", ok, "PUT /v1/interior/order", d.ask("router", ok, "GET /v1/interior/order", ""))
	d.ask("router", http.StatusBadRequest, "PUT /v1/interior/order", `{"signed": "AAAA"}`)
	d.ask("border", http.StatusNotFound, "GET /v1/interior", "")
}
