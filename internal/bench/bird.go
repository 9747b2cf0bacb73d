package main

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/lab"
	"github.com/nira/nira/internal/loop"
)

// position counts the nodes from 1. Under BIRD it is a domain's AS, and numbers its prefix.
func position(s lab.Status, name addressing.Domain) int {
	for i, node := range s.Nodes {
		if node.Name == name {
			return i + 1
		}
	}
	return 0
}

// runBIRD takes nira off a lab's nodes, and runs BIRD on the same wires.
// It returns Alice's address.
func (n *internet) runBIRD(ctx context.Context, configure func(lab.Status, addressing.Domain) string) (alice netip.Addr, err error) {
	status, err := n.Status()
	if err != nil {
		return alice, err
	}
	scripts := map[addressing.Domain]string{}
	for _, node := range status.Nodes {
		if err := n.Kill(node.Name); err != nil {
			return alice, err
		}
		scripts[node.Name] = "nft flush ruleset; ip -6 route flush proto 178; ip -6 route flush proto 179; ip -6 address flush scope global\n"
	}
	for _, lan := range status.LANs {
		number := position(status, lan.A)
		host := netip.MustParseAddr(fmt.Sprintf("2001:db8:%d::2", number))
		scripts[lan.A] += fmt.Sprintf("ip route replace 2001:db8:%d::/64 dev lan\n", number)
		scripts[lan.B] += fmt.Sprintf("ip address add %s/64 dev eth0; ip route replace default via fe80::1 dev eth0\n", host)
		if lan.B == "alice" {
			alice = host
		}
	}
	for _, node := range status.Nodes {
		if node.Kind == "domain" {
			path := n.Path(node.Name, "bird")
			if err := os.WriteFile(path+".conf", []byte(configure(status, node.Name)), 0o600); err != nil {
				return alice, err
			}
			scripts[node.Name] += fmt.Sprintf("bird -c %s.conf -s %[1]s.ctl\n", path)
		}
		if _, err := n.shell(ctx, node.Name, scripts[node.Name]); err != nil {
			return alice, err
		}
	}
	return alice, nil
}

func birdConfig(s lab.Status, name addressing.Domain, bfd string) string {
	own := position(s, name)
	text := fmt.Sprintf(`router id 0.0.0.%d;
protocol device {}
protocol kernel { ipv6 { export all; }; }
protocol bfd { interface "*" { %s }; }
protocol static { ipv6; route 2001:db8:%[1]d::/48 unreachable; }
`, own, bfd)
	for _, l := range s.Links {
		far, device, here, there := l.B, l.AInterface, 1, 2
		if l.B == name {
			far, device, here, there = l.A, l.BInterface, 2, 1
		} else if l.A != name {
			continue
		}
		// The short waits only speed up the healing between two runs.
		text += fmt.Sprintf(`protocol bgp { local fe80::%d as %d; neighbor fe80::%d as %d; interface "%s"; bfd on;
  connect delay time 1; connect retry time 1; error wait time 1, 1; ipv6 { import all; export all; }; }
`, here, own, there, position(s, far), device)
	}
	return text
}

// settleBIRD heals the lab, and waits until both directions cross the peering
// again, with every BFD session up.
func (n *internet) settleBIRD(ctx context.Context) error {
	if err := n.Heal(); err != nil {
		return err
	}
	status, err := n.Status()
	if err != nil {
		return err
	}
	var waiting string
	for start := time.Now(); loop.Sleep(ctx, 200*time.Millisecond) && time.Since(start) < time.Minute; {
		waiting = ""
		for _, hop := range [][3]addressing.Domain{{"N1", "N3", "R2"}, {"R2", "N3", "R3"}, {"R3", "N1", "R2"}} {
			out, _ := n.shell(ctx, hop[0], fmt.Sprintf("ip route get 2001:db8:%d::2; birdc -s %s.ctl show bfd sessions", position(status, hop[1]), n.Path(hop[0], "bird")))
			if !strings.Contains(out, "dev "+string(hop[2])) || strings.Contains(out, "Down") || strings.Contains(out, "Init") {
				waiting = out
			}
		}
		if waiting == "" {
			loop.Sleep(ctx, time.Second) // BFD starts slowly, and then speeds up
			return ctx.Err()
		}
	}
	return fmt.Errorf("BIRD did not converge: %s", waiting)
}
