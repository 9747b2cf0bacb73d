package e2e

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

// mainChannel asks no question that would send a probe.
func (n internet) mainChannel() api.Channel {
	return n.channels("bob", func(c api.Channel) bool { return c.Ours && c.Profile == "" })[0]
}

func (n internet) untilCarriedBy(domain string) {
	n.t.Helper()
	n.until("traffic goes by "+domain, func() bool {
		paths := n.mainChannel().Paths
		return len(paths) == 1 && paths[0].Contains(addressing.Domain(domain))
	})
}

func (n internet) convictions() int { return strings.Count(n.log("bob"), "cause=data") }

func TestARouteThatPassesProbesAndLosesDataIsLeft(t *testing.T) {
	n := echoing(t, example)
	healthy := n.flow(stream.TCP)
	defer healthy.Stop(0)
	for _, fault := range []string{"--port udp/7000", "--larger 1000", "--port udp/7000 --percent 30", "--port udp/7000 --corrupt", "--port udp/7000 --delay 2s", "--port udp/7000 --source alice"} {
		n.on("bob", "nira use alice --via R2") // which forgives
		n.untilCarriedBy("R2")
		victim, before := n.flow(stream.Video), n.convictions()
		n.lab("blackhole R2 " + fault)
		n.until("the route is left for "+fault, func() bool { return n.convictions() > before })
		n.untilCarriedBy("R1")
		victim.lives("after " + fault)
		victim.Stop(0)
		routes := decode[api.Routes](t, n.on("bob", "nira routes --json alice"))
		for _, r := range routes.Routes {
			if r.Path.Join(" ") == peering && (r.State != "up" || r.Suspicion < 0.3 || !strings.Contains(r.Reason, "passes probes")) {
				t.Errorf("%s: got %+v", fault, r)
			}
		}
		if !slices.ContainsFunc(routes.Suspects, func(s api.Suspect) bool { return s.Domain == "R2" }) {
			t.Errorf("%s: the suspects are %+v", fault, routes.Suspects)
		}
		testbed.Contains(t, n.on("bob", "nira routes alice"), "SUSPICION", "Suspects: ", "the link R2-R3")
		n.lab("heal")
	}
}

func TestAConnectionOpensPastADomainThatDropsItsPort(t *testing.T) {
	n := echoing(t, example)
	n.lab("blackhole R2 --port tcp/7000")
	n.flow(stream.TCP).Stop(0)
	n.untilCarriedBy("R1")
}

func TestAConnectionThatHasBackedOffLeavesADomainThatDropsIt(t *testing.T) {
	n := echoing(t, example)
	conn, err := stream.Dial(n.ns("bob"), "tcp6", n.resolve("bob", alice), stream.SinkPort)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	n.untilCarriedBy("R2")
	n.on("alice", "nft add table ip6 f ; add chain ip6 f c { type filter hook input priority 0 ; } ; add rule ip6 f c tcp dport "+strconv.Itoa(stream.SinkPort)+" drop")
	if _, err := conn.Write(make([]byte, 1000)); err != nil {
		t.Fatal(err)
	}
	time.Sleep(time.Second) // for the retries to grow rare, with no fault of the route's
	n.lab("blackhole R2 --larger 600")
	testbed.Within(t, 2*time.Minute, func() error { // each retry before the fault has doubled the wait
		if !strings.Contains(n.log("bob"), "loses the retries of TCP") {
			return errors.New("the route was never left")
		}
		return nil
	})
	n.untilCarriedBy("R1")
}

func TestAgentsMeetPastADomainThatDropsLargePackets(t *testing.T) {
	n := echoing(t, example)
	n.lab("blackhole R2 --larger 600")
	n.until("Alice has an identity", func() bool { return identity.Space().Contains(n.resolve("bob", alice)) })
	n.flow(stream.Video).Stop(0)
}

func TestNeitherCongestionNorASilentProgramIsBlamedOnTheRoute(t *testing.T) {
	n := echoing(t, example+"links: [{between: [R2, R3], rate: 5mbit}]\n")
	to := n.resolve("bob", alice)
	n.on("alice", "nft add table ip6 f ; add chain ip6 f c { type filter hook input priority 0 ; } ; add rule ip6 f c udp dport 9 drop")
	bulk, err := stream.Dial(n.ns("bob"), "tcp6", to, stream.SinkPort)
	if err != nil {
		t.Fatal(err)
	}
	defer bulk.Close()
	unanswered, err := stream.Dial(n.ns("bob"), "udp6", to, 9)
	if err != nil {
		t.Fatal(err)
	}
	defer unanswered.Close()
	for range 400 { // 3 MB, which take 5 s
		_, _ = unanswered.Write([]byte("anyone there?"))
		if _, err := bulk.Write(make([]byte, 8<<10)); err != nil {
			t.Fatal(err)
		}
	}
	flood := n.flow(stream.Video) // twice the rate
	more := n.flow(stream.Video)  // since a busy machine sends less
	flood.Flowing(1500, time.Minute)
	more.Stop(0)
	if got := flood.Stop(0); got.Received > got.Sent*9/10 || n.convictions() > 0 {
		t.Errorf("got %+v, and the log:\n%s", got, n.log("bob"))
	}
}

func TestOnePeersFlowsDoNotCrowdOutTheCountsOfAnother(t *testing.T) {
	n := echoing(t, exposing)
	to := n.resolve("carol", alice)
	var scanner *net.UDPConn
	n.inside("carol", func() (err error) { scanner, err = net.ListenUDP("udp6", nil); return err })
	defer scanner.Close()
	go func() {
		for port, err := 0, error(nil); !errors.Is(err, net.ErrClosed); port++ {
			if _, err = scanner.WriteToUDPAddrPort([]byte("?"), netip.AddrPortFrom(to, uint16(10000+port%12000))); port%3 == 0 {
				time.Sleep(time.Millisecond)
			}
		}
	}()
	n.untilLogged("alice", "too many flows to count")
	n.lab("blackhole R2 --port udp/7000")
	n.flow(stream.Video).Stop(0)
	n.untilCarriedBy("R1")
}
