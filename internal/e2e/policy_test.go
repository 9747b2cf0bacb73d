package e2e

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/hostagent"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/cgroup"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

const asNobody = "setpriv --reuid=65534 --regid=65534 --clear-groups"

// setPolicy saves a node's policy file, and leaves the agent to notice.
func (n internet) setPolicy(node, profiles string) {
	loaded := strings.Count(n.log(node), "policy loaded")
	testbed.Write(n.t, n.Path(addressing.Domain(node), "policy.yaml"), "profiles:\n"+profiles)
	n.until("the policy is loaded", func() bool { return strings.Count(n.log(node), "policy loaded") > loaded })
}

func TestTwoProgramsReachOnePeerByDifferentRoutes(t *testing.T) {
	n := echoing(t, example)
	n.setPolicy("bob", "  thrifty: {require: {tags: [cheap]}}\n")
	plain, via := n.socat("", "TCP6"), n.socat(asNobody+" nira run --via R1 --", "TCP6")
	profile := n.socat("nira run --profile Thrifty --", "UDP6")
	check := func() {
		t.Helper()
		n.through("R2", "R1", stream.Port, plain.echoes)
		n.through("R1", "R2", stream.Port, via.echoes)
		n.through("R1", "R2", stream.Port, profile.echoes)
	}
	check()
	n.lab("kill bob")
	n.lab("start bob")
	check()

	for _, command := range []string{"ping -c1", "traceroute"} {
		testbed.Contains(t, n.on("bob", "nira run --avoid R2 -- nira "+command+" alice"), "N1 > R1 > B1")
	}
	testbed.Contains(t, n.on("bob", "nira run --via R1 -- nira routes alice"), "* N1 > R1", "Why: the program's rule prefers it")
	testbed.Contains(t, n.try("bob", "nira run --avoid R22 -- true").err, "R22; check the spelling")

	// In UDP a hard rule holds even if the peer speaks first.
	peer := n.dial("alice", "udp6", n.resolve("alice", "bob"), 7777)
	n.background("bob", "nira run --avoid R2 -- socat UDP6-RECVFROM:7777,fork PIPE")
	n.through("R1", "R2", 7777, func() { _ = echo(peer, 10) })

	// The preference yields, and the hard rule fails closed.
	n.lab("blackhole R1")
	via.echoes()
	leak := n.tap("R2")
	fmt.Fprintln(profile.in, "this must go nowhere")
	n.try("bob", "nira routes alice --profile thrifty").fails(t, "the profile thrifty requires the tag cheap")
	leak.drain(false, func(packet []byte, _ int) {
		if strings.Contains(string(packet), "nowhere") {
			t.Error("a packet went round the rule")
		}
	})
	n.try("bob", "nira run --avoid R3 -- curl --noproxy * http://"+alice).fails(t, "connect")
	n.untilLogged("bob", "the program's rule avoids R3")
	n.try("bob", "nira run --profile thrift -- true").fails(t, `did you mean "thrifty"?`)
	if n.try("bob", "nira run --avoid R2 -- ping -c1 -W0.2 fdf0:1413:668c:8800::1:1").ok || !n.try("bob", "ping -c1 fdf0:1413:668c:8800::1:1").ok {
		t.Error("a program's hard rule must cover plain addresses, for that program alone")
	}
}

func TestProfilesMatchAndReloadLive(t *testing.T) {
	n := echoing(t, example)
	tcp, udp, other := n.socat("", "TCP6"), n.socat("", "UDP6"), n.socat(asNobody, "TCP6")
	command, _ := n.background("bob", "sleep 600")
	group, err := cgroup.Enclose(command.Process.Pid)
	if err != nil {
		testbed.Skip(t, err.Error())
	}
	join := filepath.Join(t.TempDir(), "join")
	testbed.Write(t, join, fmt.Sprintf("for m in /sys/fs/cgroup/unified /sys/fs/cgroup; do echo $$ 2>/dev/null >$m%s/cgroup.procs && break; done; exec \"$@\"", group))
	grouped := n.socat("sh "+join, "TCP6")
	for match, moved := range map[string]*talker{
		"ports: [udp/6999-7001]": udp, "users: [nobody], names: ['*.nira.test']": other, "cgroups: [" + string(group) + "], ports: [7000]": grouped,
	} {
		n.setPolicy("bob", fmt.Sprintf("  elsewhere: {match: {names: [carol.nira.test], ports: [7000]}, avoid: {domains: [R3]}}\n  p%d:\n    match: {%s}\n    prefer: {domains: [R1]}\n", len(match), match))
		for _, program := range []*talker{tcp, udp, other, grouped} {
			if program == moved {
				n.through("R1", "R2", stream.Port, program.echoes)
			} else {
				n.through("R2", "R1", stream.Port, program.echoes)
			}
		}
	}

	n.setPolicy("bob", "  standing: {match: {names: [alice.nira.test]}, avoid: {domains: [R2]}}\n")
	testbed.Write(t, n.Path("bob", "policy.yaml"), "profiles:\n  standing:\n    avoids: {domains: [R1]}\n")
	n.untilLogged("bob", "policy.yaml, line 3: unknown key")
	testbed.Contains(t, n.on("bob", "nira status"), "Profiles in force: standing", `did you mean "avoid"?`)
	n.try("bob", "nira check "+n.Path("bob", "policy.yaml")).fails(t, "line 3")
	n.lab("kill bob")
	n.lab("start bob")
	testbed.Contains(t, n.on("bob", "nira status"), "Profiles in force: standing", `did you mean "avoid"?`)
	_ = os.Remove(n.Path("bob", "policy.yaml"))
	n.untilLogged("bob", "policy.yaml has gone")
	n.through("R1", "R2", stream.Port, tcp.echoes)
	n.setPolicy("bob", "")
	n.through("R2", "R1", stream.Port, tcp.echoes)
}

func TestBothSidesRulesHold(t *testing.T) {
	n := echoing(t, example)
	tcp := n.socat("", "TCP6")
	n.on("alice", "nira use bob --avoid R2")
	n.through("R1", "R2", stream.Port, tcp.echoes)
	routes := decode[api.Routes](t, n.on("bob", "nira use --json alice --via R2"))
	if last := routes.Routes[4]; last.Forbidden != "a rule of alice.nira.test avoids R2" {
		t.Errorf("got %+v", last)
	}
	n.through("R1", "R2", stream.Port, tcp.echoes)
	n.on("bob", "nira use alice --avoid R1")
	n.try("bob", "nira routes alice").fails(t, `the choice of "nira use" avoids R1`, "a rule of alice.nira.test avoids R2")
	n.on("alice", "nira use bob --auto")
	n.through("R2", "R1", stream.Port, tcp.echoes)
}

// The peer goes on enforcing a rule for the three round trips that it takes to tell it.
func TestLiftingAHardRuleLosesNothing(t *testing.T) {
	t.Parallel()
	for _, rule := range []string{"--avoid R1", "--via R1 --sealed"} {
		t.Run(rule, func(t *testing.T) { lift(t, rule) })
	}
}

func lift(t *testing.T, rule string) {
	n := echoing(t, example+"links: [{between: [R3, N3], delay: 50ms}]\n")
	n.on("bob", "nira use alice "+rule)
	conn, err := stream.Dial(n.ns("bob"), "udp6", n.resolve("bob", alice), stream.Port)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	testbed.Eventually(t, func() error { return echo(conn, 10) })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	total := make(chan int, 1)
	go func() {
		sent := 0
		for ; ctx.Err() == nil; sent++ {
			_, _ = conn.Write([]byte("x"))
			time.Sleep(20 * time.Millisecond)
		}
		total <- sent
	}()
	var back atomic.Int64
	go func() {
		for buffer := make([]byte, 16); ; {
			if size, err := conn.Read(buffer); err != nil {
				return
			} else if size == 1 {
				back.Add(1)
			}
		}
	}()
	n.on("bob", "nira use alice --via R1")
	n.untilCarriedBy("R1")
	stop()
	sent := <-total
	testbed.Eventually(t, func() error {
		if got := back.Load(); got != int64(sent) {
			return fmt.Errorf("%d of %d datagrams came back", got, sent)
		}
		return nil
	})
}

func TestOrdersLimitsAndWhatIsLearned(t *testing.T) {
	n := echoing(t, example+"links: [{between: [R2, R3], delay: 20ms, cost: 50}]\n")
	n.setPolicy("bob", "  quick: {order: [latency, cost]}\n  thrifty: {order: [cost]}\n  short: {order: [hops]}\n  capped: {max_cost: 4}\n")
	for profile, want := range map[string]string{"quick": "B1 R3", "thrifty": "B1 R3", "short": peering, "capped": "B1 R3"} {
		n.until("the profile "+profile+" takes "+want, func() bool {
			got := decode[api.Routes](t, n.on("bob", "nira routes --json alice --profile "+profile))
			return got.Routes[0].Active && strings.Contains(got.Routes[0].Path.Join(" "), want) && got.Why != ""
		})
	}
	f := n.flow(stream.UDP)
	_, watch := n.background("bob", "nira routes alice --watch")
	watch.prints("Why: the peer prefers it", func() {})
	n.lab("blackhole R2")
	f.lives("without R2")
	watch.prints("Why: the preferred route is not in use", func() {})
	f.Stop(0)
	n.on("bob", "nira use alice --avoid B2")
	n.lab("kill bob")
	n.lab("start bob")
	got := decode[api.Routes](t, n.on("bob", "nira routes --json alice"))
	if first := got.Routes[0]; first.Path.Join(" ") != peering || first.Failures == 0 || first.Cost != 52 || !got.Avoid.Contains("B2") {
		t.Errorf("after a restart: %+v", got)
	}
}

func TestTheLibraryAndItsExamples(t *testing.T) {
	n := echoing(t, example)
	built := func(name string) string { return filepath.Join(filepath.Dir(program), name) }
	_, server := n.background("alice", built("http")+" -avoid R2 -listen :8080")
	server.prints("listening", func() {})
	// The listener's policy steers a program that knows nothing of it, and only on that port.
	n.through("R1", "R2", 8080, func() {
		testbed.Contains(t, n.on("bob", "curl -sS --noproxy * http://"+alice+":8080"), "hello, [2001:2")
	})
	n.through("R2", "R1", stream.Port, n.socat("", "TCP6").echoes)
	n.through("R1", "B2", 8080, func() {
		testbed.Contains(t, n.on("bob", asNobody+" "+built("http")+" -avoid B2 http://"+alice+":8080"), "hello")
	})
	n.try("bob", built("http")+" -avoid R1 http://"+alice+":8080").fails(t, "a hard rule leaves no route")
	if n.try("bob", "curl -sS -m0.5 --noproxy * http://[fdf0:1413:668c:8800::1:1]:8080").ok {
		t.Error("a plain address got round the listener's rule")
	}

	_, server = n.background("alice", built("quic")+" -listen :4242")
	server.prints("listening", func() {})
	testbed.Contains(t, n.on("bob", built("quic")+" "+alice+" 4242"), "hello over two routes")
	if len(n.channels("alice", func(c api.Channel) bool { return len(c.Paths) == 2 })) != 1 {
		t.Error("the QUIC example opened no redundant channel")
	}

	agent := hostagent.Client{Socket: n.Socket("bob")}
	if routes, err := agent.Routes(t.Context(), alice); err != nil || len(routes) != 5 || routes[0].RTT == 0 {
		t.Errorf("got %+v, %v", routes, err)
	}
	events := make(chan hostagent.Event, 1000)
	var ended error
	go func() {
		defer close(events)
		for e, err := range agent.Watch(t.Context()) {
			ended = err
			events <- e
		}
	}()
	n.until("Watch tells of a choice", func() bool {
		n.on("bob", "nira use alice --via R1")
		n.on("bob", "nira use alice --auto")
		return len(events) > 0 && (<-events).Cause == "choice"
	})
	n.lab("kill bob")
	n.until("Watch ends", func() bool {
		select {
		case _, open := <-events:
			return !open
		default:
			return false
		}
	})
	if ended == nil {
		t.Errorf("Watch ended with %v", ended)
	}
}

func TestPeersAreBoundedAndExpire(t *testing.T) {
	n := echoing(t, example+"  c1: {domain: N1}\n  c2: {domain: N1}\n  c3: {domain: N1}\n  c4: {domain: N1}\n")
	n.lab("kill alice")
	_ = os.Remove(n.Path("alice", "agent.db"))
	n.reconfigure("alice", func(text string) string { return text + "max_peers: 4\npeer_idle: 4s\n" })
	n.untilRoutes(5, peering)
	peers := func() (names []string) {
		for _, c := range n.status("alice").Channels {
			names = append(names, c.Name)
		}
		return slices.Compact(names)
	}
	tcp := n.socat("", "TCP6")
	for _, stranger := range []string{"c1", "c2", "c3", "c4"} {
		n.on(stranger, "ping -c1 "+alice) // by a plain address, if there is no room
	}
	if got := peers(); len(got) > 3 || !slices.Contains(got, "bob.nira.test") {
		t.Errorf("Alice has %v", got)
	}
	n.lab("kill c3") // or their retries would take the places that come free
	n.lab("kill c4")
	// Bob is silent too, but his connection is open.
	n.until("only Bob is left", func() bool { return slices.Equal(peers(), []string{"bob.nira.test"}) })
	tcp.echoes()
	testbed.Contains(t, n.on("c1", "ping -c1 "+alice), "2001:2")
}

func TestAnIdlePeerLeavesNothingInTheKernel(t *testing.T) {
	n := start(t, oneRoute)
	n.reconfigure("bob", appending("peer_idle: 2s"))
	address := n.status("alice").Addresses[0].Address.String()
	routed := func() bool { return strings.Contains(n.on("bob", "ip -6 route"), address+" via") }
	for range 2 {
		n.until("a lookup makes a route to Alice", func() bool { return n.try("bob", "nira resolve alice").ok && routed() })
		n.until("that route goes", func() bool { return !routed() })
	}
	n.until("the two no longer talk", func() bool { return len(n.status("bob").Channels) == 0 })
	n.reconfigure("bob", strings.NewReplacer("peer_idle: 2s", "peer_idle: 1h").Replace)
	n.until("a restart brings the route back", routed)
	n.reconfigure("bob", strings.NewReplacer("peer_idle: 1h", "peer_idle: 2s").Replace)
	n.until("it goes again", func() bool { return !routed() })
}

func TestAHardRuleForAPortFollowsAnIdlePeerThatIsRenumbered(t *testing.T) {
	n := start(t, oneRoute)
	for _, host := range []string{"bob", "alice"} {
		n.reconfigure(host, appending("peer_idle: 2s"))
	}
	n.setPolicy("bob", "  shells: {match: {ports: [tcp/22]}, avoid: {domains: [R1]}}\n")
	n.resolve("bob", "alice")
	watched := func() string { return n.on("bob", "nft list set ip6 nira_agent watched") }
	old := n.status("alice").Addresses[0].Address
	testbed.Contains(t, watched(), old.String())
	n.until("the two no longer talk", func() bool { return len(n.status("bob").Channels)+len(n.status("alice").Channels) == 0 })
	n.reconfigure("B2", strings.NewReplacer("slot_bits: 4", "slot_bits: 6").Replace)
	testbed.Within(t, time.Minute, func() error { // the old answer is cached for 30 s
		now, set := n.status("alice").Addresses, watched()
		if len(now) != 1 || !strings.Contains(set, now[0].Address.String()) || strings.Contains(set, old.String()) {
			return fmt.Errorf("the host has %v, and the rule covers:\n%s", now, set)
		}
		return nil
	})
}
