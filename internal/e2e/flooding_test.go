package e2e

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/report"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/trust"
)

// flooders are interior.Routers of this process, each with a namespace of its own and no border.
type flooders struct {
	t       *testing.T
	folder  string
	index   int
	routers map[string]*interior.Router
	stop    map[string]func()
}

func newFlooders(t *testing.T, names ...string) *flooders {
	testbed.Need(t, "ip", "nft")
	f := &flooders{t: t, folder: t.TempDir(), index: 100, routers: map[string]*interior.Router{}, stop: map[string]func(){}}
	f.keys("create", "root.key", "--root", "Inside").succeeds(t)
	for _, name := range names {
		if err := f.space(name).Create(); err != nil {
			testbed.Skip(t, "this machine cannot make a namespace: "+err.Error())
		}
		t.Cleanup(func() { _ = f.space(name).Remove() })
		f.sh(name, "echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad")
		f.certify(name, "--neighbours", "*")
	}
	return f
}

func (f *flooders) path(name string) string { return filepath.Join(f.folder, name) }

func (f *flooders) space(name string) namespace.Namespace {
	return namespace.Namespace(f.path(name + ".ns"))
}

func (f *flooders) keys(args ...string) result {
	command := exec.Command(program, append([]string{"keys"}, args...)...)
	command.Dir = f.folder
	return run(command)
}

func (f *flooders) certify(name string, flags ...string) {
	key := strings.TrimSpace(f.keys("create", name+".key").succeeds(f.t))
	f.keys(append([]string{"issue", name, key, "--interior", "R2"}, flags...)...).succeeds(f.t)
}

func (f *flooders) sh(name, script string) (out string) {
	f.t.Helper()
	var r result
	if err := f.space(name).Run(func() error { r = run(exec.Command("sh", "-ec", "PATH=$PATH:/usr/sbin; "+script)); return nil }); err != nil {
		f.t.Fatal(err)
	}
	return r.succeeds(f.t)
}

// wire names each interface after its far end. Each has two link-local addresses.
func (f *flooders) wire(a, b string) {
	f.index += 2
	f.sh(a, fmt.Sprintf("ip link add to-%s index %d type veth peer name to-%s index %d netns %s", b, f.index, a, f.index+1, f.space(b)))
	f.sh(a, fmt.Sprintf("ip link set to-%s up; ip address add fe80::%d/64 dev to-%[1]s", b, f.index))
	f.sh(b, fmt.Sprintf("ip link set to-%s up; ip address add fe80::ffff:ffff:ffff:%d/64 dev to-%[1]s", a, f.index+1))
}

func (f *flooders) load(name, interfaces string) (*config.Border, error) {
	testbed.Write(f.t, f.path(name+".yaml"), fmt.Sprintf(`domain: R2
key_file: %[1]s.key
max_hold_down: 1s
interior:
  router: %[1]s
  key_file: %[1]s.key
  certificate: %[1]s.crt
  authorities: [{file: roots.pem}]
  properties: {site: north, edge: true}
  igp: {address: "fd00::1"}
  interfaces: [%s]
`, name, interfaces))
	return config.Load(f.path(name+".yaml"), config.DecodeBorder)
}

func (f *flooders) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *flooders) start(name, interfaces string) *interior.Router {
	cfg, err := f.load(name, interfaces)
	f.must(err)
	db, err := store.Open(f.path(name), "interior")
	f.must(err)
	var r *interior.Router
	saver := store.NewSaver(db)
	f.must(f.space(name).Run(func() (err error) {
		r, err = interior.Open(cfg, saver, slog.New(slog.NewTextHandler(f.t.Output(), nil)).With("at", name))
		return err
	}))
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- r.Run(ctx) }()
	f.routers[name], f.stop[name] = r, sync.OnceFunc(func() {
		cancel()
		f.must(<-ended)
		f.must(saver.Write())
		r.Close()
		db.Close()
	})
	f.t.Cleanup(f.stop[name])
	return r
}

func (f *flooders) await(name, what string, holds func(*interior.View) bool) {
	f.t.Helper()
	// A large flood has thousands of signatures, which are slow to check under the race detector.
	testbed.Within(f.t, 2*time.Minute, func() error {
		if !holds(f.routers[name].View()) {
			return fmt.Errorf("%s lacks %s:\n%s", name, what, f.status(name))
		}
		return nil
	})
}

func (f *flooders) status(name string) string {
	var text strings.Builder
	s := f.routers[name].Status()
	report.Interior(&text, &s)
	return text.String()
}

func (f *flooders) awaitRoute(from string, to addressing.Domain, by string) {
	f.t.Helper()
	f.await(from, fmt.Sprint("the route to ", to, " by ", by), func(v *interior.View) bool { return v.Ready && v.Shortest[to].Interface == by })
}

func floodingTriangle(t *testing.T) (f *flooders, a, b, c *interior.Router) {
	f = newFlooders(t, "a", "b", "c")
	f.wire("a", "b")
	f.wire("b", "c")
	f.wire("a", "c")
	a, b, c = f.start("a", "{name: to-b, properties: {cost: 5}}, {name: to-c}"), f.start("b", "{name: to-a}, {name: to-c}"), f.start("c", "{name: to-a}, {name: to-b}")
	for name := range f.routers {
		f.await(name, "six links", func(v *interior.View) bool { return v.Ready && len(v.Snapshot.Links) == 6 })
	}
	return f, a, b, c
}

func TestRoutersRepairEachKindOfFailure(t *testing.T) {
	t.Parallel()
	f, a, _, _ := floodingTriangle(t)
	f.sh("b", "ip link set to-a down")
	f.awaitRoute("a", "b", "to-c")
	f.awaitRoute("b", "a", "to-c")
	f.sh("b", "ip link set to-a up")
	f.awaitRoute("a", "b", "to-b")
	f.awaitRoute("b", "a", "to-a")

	// a goes deaf to b. It still sends that way, to a neighbour that it cannot discover.
	deafen := "nft 'add table netdev deaf; add chain netdev deaf in { type filter hook ingress device %s priority 0; policy drop; }'"
	f.sh("a", fmt.Sprintf(deafen, "to-b"))
	f.awaitRoute("b", "a", "to-c")
	f.await("a", "the one-way link", func(v *interior.View) bool {
		return v.Shortest["b"].Interface == "to-b" && strings.Contains(f.sh("a", "ip neighbour show nud permanent"), v.Shortest["b"].Address.String())
	})
	testbed.Contains(t, f.status("a"), "send only")
	testbed.Contains(t, f.sh("a", program+" clean --dry-run"), "neighbour", a.View().Shortest["b"].Address.String())
	testbed.Contains(t, f.status("b"), "receive only")
	f.sh("b", fmt.Sprintf(deafen, "to-a"))
	f.awaitRoute("a", "b", "to-c")
	f.await("a", "a clean kernel", func(*interior.View) bool { return f.sh("a", "ip neighbour show nud permanent") == "" })
	f.sh("a", "nft delete table netdev deaf")
	f.sh("b", "nft delete table netdev deaf")
	f.awaitRoute("b", "a", "to-a")

	f.sh("a", "ip link delete to-b")
	f.awaitRoute("a", "b", "to-c")
	f.wire("a", "b")
	f.await("a", "a session on the new interface", func(*interior.View) bool { return a.Status().Interfaces[0].Adjacencies[0].State == "up" })

	// What is no beacon is counted, and harms nothing.
	f.must(f.space("b").Run(func() error {
		conn, err := net.Dial("udp6", fmt.Sprintf("[ff02::1%%%d]:%d", f.index+1, interior.BeaconPort))
		if err == nil {
			defer conn.Close()
			_, err = conn.Write([]byte("no beacon"))
		}
		return err
	}))
	f.await("a", "the rejection", func(*interior.View) bool { return strings.Contains(f.status("a"), "to-b  unsigned") })
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(a)
	families, err := registry.Gather()
	f.must(err)
	testbed.Contains(t, fmt.Sprint(families), "nira_interior_rejected_total", "nira_interior_router_reachable")
}

// This runs alone. Its three routers check thousands of signatures in one process, and beside
// other labs that gets too little of the processors to keep their links up.
func TestRoutersShareItemsPropertiesAndFiles(t *testing.T) {
	f, a, b, c := floodingTriangle(t)
	large, provider := bytes.Repeat([]byte("x"), 1<<20), interior.Item{Kind: interior.Neighbour, Name: "b1"}
	f.must(a.Share(provider, large))
	const customers = 2000
	for i := range customers {
		f.must(a.Share(interior.Item{Kind: interior.Neighbour, Name: fmt.Sprint("n", i)}, []byte("customer")))
	}
	f.must(a.SetReport([]byte("loaded")))
	f.must(a.SetProperties("to-b", algorithm.Properties{"delay": 2.5}))
	testbed.Contains(t, fmt.Sprint(a.Share(provider, append(large, 0)), a.Share(interior.Item{Kind: interior.LAN}, []byte("{}")), a.SetProperties("eth9", nil)),
		"the limit is 1048576", "does not allow the lan", "not an interface of the interior")
	f.await("c", "what a shares", func(v *interior.View) bool {
		return len(v.Shared["a"]) == customers+1 && bytes.Equal(v.Shared["a"][provider], large) && string(v.Reports["a"]) == "loaded" && v.Snapshot.Links[0].Properties["delay"] == 2.5
	})
	testbed.Contains(t, f.status("c"), "address=fd00::1 edge=true site=north", "cost=5 delay=2.5", "mtu=1500")
	cfg, err := f.load("a", "{name: to-b, properties: {cost: 7}}, {name: to-c}")
	f.must(err)
	a.Reload(cfg)
	f.must(a.Share(provider, nil))
	f.await("c", "the changes", func(v *interior.View) bool {
		return len(v.Shared["a"]) == customers && v.Snapshot.Links[0].Properties["cost"] == 7.0
	})
	if m, err := a.Measure("to-b"); err != nil || m.SentBytes == 0 || m.RoundTrip <= 0 {
		t.Errorf("measured %+v, %v", m, err)
	}

	f.certify("noc", "--role", "operator")
	f.certify("builder", "--role", "software-master")
	sign := func(name string, serial uint64, body []byte) ([]byte, error) {
		key, err := keys.Load(f.path(name + ".key"))
		f.must(err)
		certificate, err := trust.LoadCertificate(f.path(name + ".crt"))
		f.must(err)
		if serial == 0 {
			return interior.SignModule(key, certificate, body)
		}
		return interior.SignConfiguration(key, certificate, serial, body)
	}
	module, err := sign("builder", 0, bytes.Repeat(large, 3))
	f.must(err)
	b.Provide(func([32]byte) []byte { return module })
	c.Provide(func([32]byte) []byte { return large })
	fetched, err := a.Fetch(t.Context(), sha256.Sum256(module))
	f.must(err)
	if inside, err := a.VerifyModule(fetched); err != nil || len(inside) != 3<<20 {
		t.Errorf("the module has %d bytes: %v", len(inside), err)
	}
	first, _ := sign("noc", 1, []byte("first"))
	second, _ := sign("noc", 2, []byte("second"))
	f.must(c.Inject(second))
	f.await("b", "the configuration", func(v *interior.View) bool { return v.Configuration != nil && string(v.Configuration.Body) == "second" })
	_, missing := a.Fetch(t.Context(), [32]byte{1})
	_, unsigned := a.VerifyModule(large)
	_, forbidden := sign("a", 3, nil)
	testbed.Contains(t, fmt.Sprint(missing, unsigned, forbidden, b.Inject(first), b.Inject(module)),
		"it sent another file", "is not signed", "--role operator", "sign yours with a higher one", "this is a signed module")

	// While b's daemon is away its kernel answers, and a's routes stay as they are.
	before := a.View().Shortest["b"]
	f.stop["b"]()
	f.await("a", "news of the restart", func(v *interior.View) bool {
		if v.Shortest["b"] != before {
			t.Fatalf("the route has become %v", v.Shortest["b"])
		}
		return strings.Contains(f.status("a"), "restarting")
	})
	f.stop["c"]()
	f.stop["a"]()
	if got := f.start("b", "{name: to-a}, {name: to-c}").View().Configuration; got == nil || got.Serial != 2 || got.Operator != "noc" {
		t.Errorf("alone after a restart, it has the configuration %v", got)
	}
}

func TestRoutersShareALAN(t *testing.T) {
	t.Parallel()
	f := newFlooders(t, "a", "b", "c", "hub")
	f.sh("hub", "ip link add bridge up type bridge")
	for i, name := range []string{"a", "b", "c"} {
		f.wire(name, "hub")
		f.sh("hub", "ip link set to-"+name+" master bridge")
		f.start(name, fmt.Sprintf("{name: to-hub, shared: true, priority: %d}", 9-i))
	}
	f.await("c", "the LAN", func(v *interior.View) bool {
		return len(v.Snapshot.Links) == 6 && v.Snapshot.Nodes[1].Name == "a/to-hub" && len(v.Shortest) == 2 && v.Shortest["a"] != v.Shortest["b"]
	})
	f.sh("hub", "ip link set to-a down")
	f.await("c", "the LAN under its backup", func(v *interior.View) bool {
		return len(v.Snapshot.Links) == 4 && v.Snapshot.Nodes[1].Name == "b/to-hub" && len(v.Shortest) == 1
	})
}

func TestMistakesInAnInterior(t *testing.T) {
	t.Parallel()
	f := newFlooders(t, "a")
	f.certify("noc", "--role", "operator")
	key := strings.TrimSpace(f.keys("show", "a.key").succeeds(t))
	testbed.Contains(t, f.keys("show", "a.crt").succeeds(t), "Its role in R2 is router, and it may advertise the neighbours *")
	f.keys("issue", "x", key, "--lan").fails(t, "go with --interior")
	f.keys("issue", "x", key, "--interior", "R2", "--role", "king").fails(t, "is not a role")
	f.keys("issue", "x", key, "--interior", "R2", "--role", "operator", "--lan").fails(t, "only a router advertises")
	f.keys("issue", "x", key, "--interior", "R2", "--neighbours", strings.Repeat("neighbour,", 60)+"last").fails(t, "name fewer neighbours")
	f.keys("issue", "a", key, "--out", "domain.crt").succeeds(t)
	good, err := f.load("a", "{name: eth0}")
	f.must(err)
	text, err := os.ReadFile(f.path("a.yaml"))
	f.must(err)
	changed := func(from, to string) (*config.Border, error) {
		testbed.Write(t, f.path("changed.yaml"), strings.Replace(string(text), from, to, 1))
		return config.Load(f.path("changed.yaml"), config.DecodeBorder)
	}
	for _, c := range [][3]string{
		{"domain: R2", "domain: R3", "not for the interior of R3"},
		{"domain: R2", "domain: R2\nlan: eth0", "the interface eth0 is also used"},
		{"a.crt", "domain.crt", "not for the interior of R2"},
		{"a.crt", "noc.crt", "that of the operator noc"},
		{"  key_file: a.key", "  key_file: noc.key", "is for another key"},
		{"{file: roots.pem}", "", "there is no authority"},
		{"{file: roots.pem}", "{file: roots.pem}, {file: roots.pem}", "the root inside is also used"},
		{"roots.pem}", "roots.pem, share: {routers: 10, megabytes: 39}}", "give at least 40"},
		{"eth0}", "eth0, priority: 3}", "add shared: true"},
		{"site", "Site", "is not a property's name"},
		{"site", "address", "that of igp.address"},
		{"fd00::1", "fe80::1", "is not valid here"},
	} {
		_, err := changed(c[0], c[1])
		testbed.Contains(t, fmt.Sprint(err), c[2])
	}
	if good.Interior.Authorities[0].Roots.Check(good.Interior.Signer.Certificate) == nil {
		t.Error("a router's certificate passes for a domain's")
	}
	for to, restart := range map[string]bool{"eth0, properties: {cost: 1}}": false, "eth0, shared: true}": true, "eth0}, {name: eth1}": true} {
		next, err := changed("eth0}", to)
		f.must(err)
		if changes := good.Settings().ChangesTo(next.Settings()); len(changes) != 1 || changes[0].Restart != restart {
			t.Errorf("%s gives %+v", to, changes)
		}
	}
	f.keys("revoke", "a.crt").succeeds(t)
	nira("check", f.path("a.yaml")).fails(t, "is revoked")
}
