package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/lab"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/tipp"
)

const (
	alice   = "alice.nira.test"
	peering = "N1 R2 R3 N3"
	viaR1   = "N1 R1 B1 R3 N3"
)

var (
	program string
	labs    atomic.Int32
	threads = flag.String("threads", "", "the GOMAXPROCS of each program that a test starts")
)

// The main thread stays out of the labs, or the end of one would kill this process.
func init() { runtime.LockOSThread() }

func TestMain(m *testing.M) {
	flag.Parse()
	folder, err := os.MkdirTemp("", "nira")
	if err != nil || os.Chmod(folder, 0o755) != nil { // some tests run it as another user
		panic(err)
	}
	defer os.RemoveAll(folder)
	program = filepath.Join(folder, "nira")
	build := exec.Command("go", "build", "-buildvcs=false", "-o", folder, "../../cmd/nira", "../../examples/...")
	if built := os.Getenv("NIRA_BUILT"); built != "" {
		build = exec.Command("install", built+"/nira", built+"/http", built+"/quic", folder)
	}
	if out, err := build.CombinedOutput(); err != nil {
		panic(string(out))
	}
	if err := errors.Join(os.Setenv("PATH", folder+":"+os.Getenv("PATH")), os.Setenv("GOMAXPROCS", *threads)); err != nil {
		panic(err)
	}
	m.Run()
}

type result struct {
	out, err string
	ok       bool
}

// run gives a command a session of its own, as a lab gives each daemon. Linux shares the processors by session,
// so otherwise all commands, and all daemons that they start, would have one share between them.
func run(command *exec.Cmd) result {
	var out, errs bytes.Buffer
	if command.SysProcAttr == nil {
		command.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	}
	command.Stdout, command.Stderr = &out, &errs
	err := command.Run()
	if err != nil && command.Process == nil { // it never started, so it said nothing
		errs.WriteString(err.Error())
	}
	return result{out.String(), errs.String(), err == nil}
}

// whenFree opens a port or a device that the test has lately closed. A process that another test
// is starting holds all our files until it runs its program.
func whenFree(t *testing.T, in namespace.Namespace, open func() error) {
	t.Helper()
	testbed.Eventually(t, func() error { return in.Run(open) })
}

func nira(args ...string) result { return run(exec.Command(program, args...)) }

// succeeds returns the output of a command that must work.
func (r result) succeeds(t *testing.T) string {
	t.Helper()
	if !r.ok {
		t.Fatalf("the command failed:\n%s%s", r.out, r.err)
	}
	return r.out
}

// fails checks that a command exits non-zero, and says why on standard error.
func (r result) fails(t *testing.T, parts ...string) {
	t.Helper()
	if r.ok {
		t.Errorf("the command succeeded:\n%s", r.out)
	}
	testbed.Contains(t, r.err, parts...)
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in:\n%s", err, text)
	}
	return value
}

// internet is one test's lab.
type internet struct {
	lab.Lab
	t    *testing.T
	name string
	// ready is when it had come up.
	ready time.Time
}

// reserve names a lab, which is removed after the test.
func reserve(t *testing.T) internet {
	n := reserveAlone(t)
	t.Parallel()
	return n
}

// reserveAlone is for a test that runs before the parallel ones, or is a step of one.
func reserveAlone(t *testing.T) internet {
	name := fmt.Sprintf("test%d-%d", os.Getpid(), labs.Add(1))
	l, err := lab.Named(name)
	if err == nil {
		probe := namespace.Namespace(filepath.Join(t.TempDir(), "netns"))
		if err = probe.Create(); err == nil {
			err = probe.Remove()
		}
	}
	if err != nil {
		testbed.Skip(t, "this machine cannot run a lab: "+err.Error())
	}
	testbed.Need(t, "ping", "traceroute", "dig", "ip", "nft")
	n := internet{Lab: l, t: t, name: name}
	t.Cleanup(func() {
		if t.Failed() {
			n.reportLogs()
		}
		n.lab("down")
	})
	return n
}

// reportLogs prints the end of each daemon's log. It keeps them whole too, since a stall may be found minutes after it begins.
func (n internet) reportLogs() {
	folder, err := os.MkdirTemp("", "nira-"+n.name)
	logs, _ := filepath.Glob(n.Path("*", "log"))
	for _, path := range logs {
		text, _ := os.ReadFile(path)
		n.t.Logf("%s:\n%s", path, text[max(0, len(text)-4000):])
		if err == nil {
			err = os.WriteFile(filepath.Join(folder, filepath.Base(filepath.Dir(path))+".log"), text, 0o600)
		}
	}
	if err != nil {
		n.t.Logf("the whole logs are not kept: %v", err)
		return
	}
	n.t.Logf("the whole logs are in %s", folder)
}

// start runs a topology, or the paper's example.
func start(t *testing.T, topology string) internet { return reserve(t).up(topology) }

func (n internet) up(topology string) internet {
	t := n.t
	if topology == "" {
		n.lab("up")
	} else {
		path := filepath.Join(t.TempDir(), "topology.yaml")
		testbed.Write(t, path, topology)
		n.lab("up " + path)
	}
	n.ready = time.Now()
	return n
}

func (n internet) labCommand(line string) *exec.Cmd {
	return exec.Command(program, slices.Concat([]string{"lab", "--name", n.name}, strings.Fields(line))...)
}

func (n internet) lab(line string) string {
	n.t.Helper()
	return run(n.labCommand(line)).succeeds(n.t)
}

// try runs a command on a node, as "nira lab exec" does, but saves starting nira for it.
func (n internet) try(node, line string) result {
	done, words := make(chan result), strings.Fields(line)
	go func() {
		if err := n.Enter(addressing.Domain(node)); err != nil {
			done <- result{err: err.Error()}
			return
		}
		command := exec.Command(words[0], words[1:]...)
		command.Env = append(os.Environ(), api.SocketVariable+"="+n.Socket(addressing.Domain(node)))
		done <- run(command)
	}()
	return <-done
}

func (n internet) on(node, line string) string {
	n.t.Helper()
	return n.try(node, line).succeeds(n.t)
}

func (n internet) status(node string) api.Status {
	n.t.Helper()
	status, err := n.Client(addressing.Domain(node)).Status(context.Background())
	if err != nil {
		n.t.Fatal(err)
	}
	return status
}

func (n internet) routes(node, name string) []api.Route {
	n.t.Helper()
	return decode[api.Routes](n.t, n.try(node, "nira routes --json "+name).out).Routes
}

func (n internet) inside(node string, f func() error) {
	n.t.Helper()
	if err := n.Namespace(addressing.Domain(node)).Run(f); err != nil {
		n.t.Fatal(err)
	}
}

func (n internet) until(what string, holds func() bool) {
	n.t.Helper()
	testbed.Eventually(n.t, func() error {
		if !holds() {
			return fmt.Errorf("never saw that %s", what)
		}
		return nil
	})
}

// untilRoutes waits until Bob has so many working routes to Alice, and uses one of them.
func (n internet) untilRoutes(working int, active string) {
	n.t.Helper()
	testbed.Eventually(n.t, func() error {
		routes, up, using := n.routes("bob", alice), 0, ""
		for _, r := range routes {
			if r.State == tipp.Up {
				up++
			}
			if r.Active {
				using = r.Path.Join(" ")
			}
		}
		if up != working || using != active {
			return fmt.Errorf("want %d routes up and %s active, got %+v", working, active, routes)
		}
		return nil
	})
}

func (n internet) log(node string) string {
	text, _ := os.ReadFile(n.Path(addressing.Domain(node), "log"))
	return string(text)
}

func (n internet) untilLogged(node, text string) {
	n.t.Helper()
	n.until(node+" logs "+text, func() bool { return strings.Contains(n.log(node), text) })
}

// untilStatusShows waits for text that a daemon comes to in its own time.
func (n internet) untilStatusShows(node string, parts ...string) {
	n.t.Helper()
	testbed.Eventually(n.t, func() error {
		status := n.on(node, "nira status")
		for _, part := range parts {
			if !strings.Contains(status, part) {
				return fmt.Errorf("no %q in:\n%s", part, status)
			}
		}
		return nil
	})
}

// reconfigure restarts a daemon with an edited configuration.
func (n internet) reconfigure(node string, edit func(string) string) {
	n.t.Helper()
	n.edit(node, edit)
	n.lab("kill " + node)
	n.lab("start " + node)
}
