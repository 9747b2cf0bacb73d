package e2e

import (
	"fmt"
	"io"
	"math"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/tipp"
)

// crowded has two customers and three hosts behind R1's link to B1. That is slow, so a busy machine can still flood it.
const crowded = `
domains:
  B1: {core: true}
  R1: {providers: [B1]}
  N1: {providers: [R1]}
  N2: {providers: [R1]}
hosts: {bob: {domain: N1}, mallory: {domain: N2}, carol: {domain: R1}, dave: {domain: R1}, alice: {domain: B1}}
links: [{between: [R1, B1], rate: 2mbit}]
`

const crowdedRate = 2e6

// sharedLink returns one of a border's, with its queues by their kind and name.
func (n internet) sharedLink(node, to string) (found api.SharedLink, queues map[string]api.Queue) {
	queues = map[string]api.Queue{}
	for _, l := range n.status(node).Shares {
		if string(l.To) == to {
			found = l
		}
	}
	for _, q := range found.Queues {
		queues[strings.TrimSpace(q.Kind+" "+q.Name)] = q
	}
	return found, queues
}

func (n internet) queues(node, to string) map[string]api.Queue {
	_, queues := n.sharedLink(node, to)
	return queues
}

// flood sends to TIPP's port, which must earn it nothing.
func (n internet) flood(from, to string) (stop func() float64) {
	n.t.Helper()
	stop, err := stream.Flood(n.t.Context(), n.ns(from), netip.AddrPortFrom(n.status(to).Addresses[0].Address, tipp.Port), 10*crowdedRate)
	if err != nil {
		n.t.Fatal(err)
	}
	return stop
}

// untilDivided waits until some queues that are all dropping have their parts of what they send together.
func (n internet) untilDivided(node, to string, parts map[string]float64) {
	n.t.Helper()
	const enough, tolerance = 300_000, 0.04
	before := n.queues(node, to)
	testbed.Eventually(n.t, func() (err error) {
		now, sum := n.queues(node, to), 0.0
		for name := range parts {
			sum += float64(now[name].Bytes - before[name].Bytes)
		}
		if sum < enough {
			return fmt.Errorf("the queues are not divided as %v: %+v", parts, now)
		}
		for name, want := range parts {
			if got := float64(now[name].Bytes-before[name].Bytes) / sum; math.Abs(got-want) > tolerance || now[name].Dropped == before[name].Dropped {
				err = fmt.Errorf("%s has sent %.2f of the bytes, and not %.2f: %+v", name, got, want, now)
			}
		}
		before = now
		return err
	})
}

func (n internet) expectControlUnharmed(node, to string) {
	n.t.Helper()
	if control := n.queues(node, to)["control"]; control.Bytes == 0 || control.Dropped > 0 {
		n.t.Errorf("control traffic has %+v", control)
	}
	n.expectNoFlap(node, to)
}

func TestAFloodTakesOnlyItsShare(t *testing.T) {
	t.Parallel()
	for _, backEnd := range []string{"kernel", "xdp"} {
		t.Run(backEnd, func(t *testing.T) {
			n := echoing(t, "forwarding: "+backEnd+crowded)
			if err := stream.Swallow(t.Context(), n.ns("alice"), tipp.Port); err != nil {
				t.Fatal(err)
			}
			n.flood("mallory", "alice")
			n.until("the flood overflows", func() bool { return n.queues("R1", "B1")["neighbour N2"].Dropped > 0 })
			conn, err := stream.Dial(n.ns("bob"), "tcp6", n.resolve("bob", alice), stream.Port)
			if err != nil {
				t.Fatal(err)
			}
			defer conn.Close()
			const size = 200_000
			_ = conn.SetDeadline(time.Now().Add(time.Minute))
			go func() { _, _ = conn.Write(make([]byte, size)) }()
			if got, err := io.CopyN(io.Discard, conn, size); err != nil {
				t.Fatalf("%d bytes came back through the flood: %v", got, err)
			}

			n.flood("bob", "alice")
			n.untilDivided("R1", "B1", map[string]float64{"neighbour N1": 0.5, "neighbour N2": 0.5})
			n.reload("R1", strings.NewReplacer("- name: N1\n", "- name: N1\n  share: 3\n").Replace)
			n.untilDivided("R1", "B1", map[string]float64{"neighbour N1": 0.75, "neighbour N2": 0.25})
			n.expectControlUnharmed("R1", "B1")
			if n.metric("R1", `share_dropped_packets_total{interface="B1",kind="neighbour",name="N2"}`) == 0 {
				t.Error("the metrics show no drops")
			}
			if s := n.status("R1"); s.Forwarding != backEnd || s.Fallbacks != nil {
				t.Errorf("R1 forwards by %s: %q", s.Forwarding, s.Fallbacks)
			} else if backEnd == "xdp" { // to the links that have no rate
				n.background("bob", "ping -qi0.002 "+n.status("mallory").Addresses[0].Address.String())
				n.byXDP("R1")
			}
		})
	}
}

func TestADomainsShareIsDividedAmongItsHosts(t *testing.T) {
	n := start(t, crowded)
	if err := stream.Swallow(t.Context(), n.ns("alice"), tipp.Port); err != nil {
		t.Fatal(err)
	}
	n.flood("carol", "alice")
	n.flood("mallory", "alice")
	n.untilDivided("R1", "B1", map[string]float64{"host carol": 0.5, "neighbour N2": 0.5})
	n.flood("dave", "alice")
	n.untilDivided("R1", "B1", map[string]float64{"host carol": 0.25, "host dave": 0.25, "neighbour N2": 0.5})

	// Addresses outside any agent's block have one host's part together.
	stranger := n.status("carol").Addresses[0].Address.As16()
	for i := range byte(2) {
		stranger[12], stranger[15] = 0x77, 1+i
		address := netip.AddrFrom16(stranger).String()
		n.on("carol", "ip address add "+address+" dev eth0 nodad preferred_lft 0")
		n.background("carol", "ping -q -i0.002 -l100 -s1200 -I "+address+" "+n.status("alice").Addresses[0].Address.String())
	}
	n.untilDivided("R1", "B1", map[string]float64{"host carol": 1. / 6, "host dave": 1. / 6, "rest": 1. / 6, "neighbour N2": 0.5})
	n.expectControlUnharmed("R1", "B1")
}

func TestWhatAFloodProvokesIsNotControlTraffic(t *testing.T) {
	n := start(t, strings.Replace(crowded, "rate: 2mbit", "rate: 1gbit, queue: plain", 1))
	if shares := n.status("R1").Shares; shares != nil {
		t.Fatalf("a plain queue has shares: %+v", shares)
	}
	// Only the way back is slow.
	n.reload("R1", func(text string) string {
		return strings.Replace(text, "- name: B1\n", "- name: B1\n  rate: 256kbit\n", 1) + "lan_rate: 256kbit\n"
	})
	const flood = "ping -q -i0.002 -l100 -s1200 "
	border := n.status("R1").Addresses[0].Address.String()
	n.background("alice", flood+border)
	n.background("alice", flood+"-t2 "+n.status("bob").Addresses[0].Address.String())
	n.background("B1", flood+"fe80::2%R1")
	n.background("carol", flood+"fe80::1%eth0")
	n.untilDivided("R1", "B1", map[string]float64{"border replies": 1. / 3, "border errors": 1. / 3, "border link echoes": 1. / 3})
	n.expectControlUnharmed("R1", "B1")
	if lan := n.queues("R1", ""); lan["border link echoes"].Dropped == 0 || lan["host dave"].Bytes == 0 || lan["host dave"].Dropped > 0 {
		t.Errorf("the LAN has %+v", lan)
	}
}

func TestSharesAreAdoptedRestoredAndRemoved(t *testing.T) {
	n := start(t, crowded)
	qdiscs := func() string { return n.on("R1", "tc qdisc show dev B1") }
	n.untilStatusShows("R1", "Shares of B1, to B1, at 2mbit", "neighbour N1")
	n.until("Bob's packets are counted", func() bool {
		return n.try("bob", "nira ping -c1 alice").ok && n.queues("R1", "B1")["neighbour N1"].Bytes > 0
	})

	before, counted := qdiscs(), n.queues("R1", "B1")["neighbour N1"].Bytes
	n.lab("kill R1")
	n.lab("start R1")
	n.until("the counts are adopted", func() bool { return n.queues("R1", "B1")["neighbour N1"].Bytes >= counted })
	if after := qdiscs(); after != before {
		t.Errorf("a restart has turned\n%s\ninto\n%s", before, after)
	}

	for _, damage := range []string{"tc qdisc del dev B1 root", "tc qdisc replace dev B1 parent 6473:3 pfifo", "tc class del dev B1 classid 6473:2", "nft delete table ip6 nira_shares"} {
		n.on("R1", damage)
		n.until("R1 has undone "+damage, func() bool {
			return strings.Count(qdiscs(), "bfifo") == strings.Count(before, "bfifo") && n.try("R1", "nft list table ip6 nira_shares").ok
		})
	}

	path := n.edit("R1", strings.NewReplacer("2mbit", "1500kbit").Replace)
	testbed.Contains(t, n.on("R1", "nira check "+path), "neighbours.b1.rate", "1.5mbit")
	n.on("R1", "nira reload")
	n.until("the rate has changed", func() bool { return strings.Contains(qdiscs(), "rate 1500Kbit") })

	// The operator's qdisc stays, and ours comes once that has gone.
	n.on("R1", "tc qdisc replace dev B1 root handle 1: pfifo")
	n.until("R1 says why it does not share", func() bool {
		link, _ := n.sharedLink("R1", "B1")
		return strings.Contains(link.Problem, "pfifo 1:") && strings.Contains(n.get("R1", "/health").out, "tc qdisc del dev B1 root")
	})
	testbed.Contains(t, qdiscs(), "pfifo 1: root")
	n.on("R1", "tc qdisc del dev B1 root")
	n.until("R1 shares again", func() bool { return strings.Contains(qdiscs(), "htb") && n.get("R1", "/health").ok })

	gone := func() bool {
		return !strings.Contains(qdiscs()+n.on("R1", "nft list tables"), "6472") && !n.try("R1", "nft list table ip6 nira_shares").ok
	}
	n.on("R1", "tc qdisc add dev N1 root handle 1: pfifo")
	n.lab("kill R1")
	testbed.Contains(t, n.on("R1", "nira clean --config /none"), "qdisc 6472: on B1")
	if !gone() || !strings.Contains(n.on("R1", "tc qdisc show dev N1"), "pfifo 1:") {
		t.Errorf("nira clean has left\n%s", n.on("R1", "tc qdisc"))
	}
	n.lab("start R1")
	n.until("R1 shares after a clean start", func() bool { return strings.Contains(qdiscs(), "htb") })
	n.reconfigure("R1", func(text string) string { return regexp.MustCompile(`  rate: .*\n`).ReplaceAllString(text, "") })
	n.until("a run with no rate has removed the queues", gone)
}

func TestATunnelIsShared(t *testing.T) {
	n := start(t, strings.Replace(crowded, "links: [{between: [R1, B1], rate: 2mbit}]", "", 1))
	n.on("N1", "ip link add wan up type veth peer name wan netns "+string(n.Namespace("B1")))
	n.on("N1", "ip address add 192.0.2.2/24 dev wan")
	n.on("B1", "ip address add 192.0.2.1/24 dev wan")
	n.on("B1", "ip link set wan up")
	n.reload("B1", func(text string) string {
		return text + "tunnel_shares: [{name: N1, rate: 2mbit}]\nown_share: 3\ntunnels: {addresses: [192.0.2.1]}\n"
	})
	n.on("N1", "nira tunnel accept "+n.on("B1", "nira tunnel invite N1"))
	var target netip.Addr
	n.until("Bob has an address by the tunnel", func() bool {
		for _, a := range n.status("bob").Addresses {
			if a.Path.Join(" ") == "B1 N1" {
				target = a.Address
			}
		}
		return target.IsValid()
	})
	for _, from := range []string{"alice", "nrls1"} {
		if _, err := stream.Flood(t.Context(), n.ns(from), netip.AddrPortFrom(target, stream.SinkPort), 10*crowdedRate); err != nil {
			t.Fatal(err)
		}
	}
	n.untilDivided("B1", "N1", map[string]float64{"host alice": 0.5, "rest": 0.5})
	if queues := n.queues("B1", "N1"); queues["domain B1"].Assured != 3*queues["neighbour R1"].Assured {
		t.Errorf("own_share is not in force: %+v", queues)
	}
	n.expectControlUnharmed("B1", "N1")
}
