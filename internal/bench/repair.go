package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/lab"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/stream"
)

// This file is the repair of a failure inside a domain.

// triangle gives Bob one route, so that only the interior can mend it.
const triangle = `
domains:
  B1:
    core: true
    routers: {links: [[a, b], [b, c], [a, c]], borders: {N1: b, N3: c}}
  N1: {providers: [B1]}
  N3: {providers: [B1]}
hosts:
  bob: {domain: N1}
  alice: {domain: N3}
`

// ospfConfig has BIRD's shortest timers. It has none below a second.
func ospfConfig(s lab.Status, name addressing.Domain) string {
	return fmt.Sprintf(`router id 0.0.0.%d;
protocol device {}
protocol kernel { ipv6 { export all; }; }
protocol static { ipv6; route 2001:db8:%[1]d::/48 unreachable; }
protocol ospf v3 { tick 1; ipv6 { import all; export all; };
  area 0 { interface "B1*", "N*" { type ptp; check link on; hello 1; retransmit 2; }; }; }
`, position(s, name))
}

func (b *bench) repair(ctx context.Context) error {
	heading("an interior link loses its carrier: longest silence, ms")
	return b.echoing(ctx, triangle, func(n *internet, to netip.Addr) error {
		ours, err := n.repairs(ctx, b.runs, to, 0)
		if err != nil {
			return err
		}
		if row("a 1 kHz stream", ours, 50); !b.peer {
			return nil
		} else if to, err = n.runBIRD(ctx, ospfConfig); err != nil {
			return err
		}
		// OSPF holds an advertisement back for 5 s after the last, which would count against BIRD.
		birds, err := n.repairs(ctx, b.runs, to, 6*time.Second)
		if err == nil {
			peerRow("BIRD, OSPFv3", birds)
			row("our median, against BIRD's", []float64{median(ours)}, median(birds))
		}
		return err
	})
}

func (n *internet) repairs(ctx context.Context, runs int, to netip.Addr, rest time.Duration) (silences []float64, err error) {
	for range runs {
		if err := n.settleInterior(ctx); err != nil {
			return nil, err
		}
		loop.Sleep(ctx, rest)
		results, err := streamThrough(ctx, n.Namespace("bob"), to, func() error { return n.Cut("B1.b", "B1.c", false) }, 0, stream.UDP)
		if err != nil {
			return nil, err
		}
		silences = append(silences, api.Milliseconds(results[0].Silence))
	}
	return silences, nil
}

// settleInterior heals the lab, and waits until both directions cross the link that is to be cut.
func (n *internet) settleInterior(ctx context.Context) error {
	healErr := n.Heal()
	status, err := n.Status()
	if err = errors.Join(healErr, err); err != nil {
		return err
	}
	crosses := func(from, to, host addressing.Domain) bool {
		addresses := status.Nodes[position(status, host)-1].Addresses
		plain := addresses[slices.IndexFunc(addresses, func(a netip.Addr) bool { return !identity.Space().Contains(a) })]
		out, _ := n.shell(ctx, from, "ip route get "+plain.String()) // which fails while there is no route
		return strings.Contains(out, "dev "+string(to))
	}
	for start := time.Now(); loop.Sleep(ctx, 100*time.Millisecond) && time.Since(start) < 2*time.Minute; {
		if crosses("B1.b", "B1.c", "alice") && crosses("B1.c", "B1.b", "bob") {
			return nil
		}
	}
	return errors.Join(errors.New("the link between B1.b and B1.c did not come back into use"), ctx.Err())
}
