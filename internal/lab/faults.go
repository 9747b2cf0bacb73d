package lab

import (
	"context"
	"fmt"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/kernel/nft"
	"github.com/nira/nira/internal/lab/wire"
)

// Cut takes a link down. A silent cut drops its packets, and keeps the carrier.
func (l Lab) Cut(a, b addressing.Domain, silent bool) error { return l.CutWire(a, b, 0, silent) }

// CutWire cuts one of a link's wires, counting from 1, or with 0 all of them.
func (l Lab) CutWire(a, b addressing.Domain, number int, silent bool) error {
	return l.change(func(p *plan) error {
		wires, err := p.wires(a, b)
		switch {
		case err != nil:
			return err
		case number < 0 || number > len(wires):
			return fmt.Errorf("the wires between %s and %s go from 1 to %d", a, b, len(wires))
		case number > 0:
			wires = wires[number-1 : number]
		}
		for _, cut := range wires {
			if cut.Fault = api.FaultCut; silent {
				cut.Fault = api.FaultSilent
			}
		}
		return l.applyFaults(p, wires)
	})
}

// Heal undoes the fault of the link between two nodes; or of one node, which is
// its blackhole and its lie if it has either, and else the faults of its links; or every fault.
func (l Lab) Heal(names ...addressing.Domain) error {
	var reformed []*node
	err := l.change(func(p *plan) error {
		nodes, links := p.Nodes, p.Links
		switch len(names) {
		case 1:
			named, err := p.nodes(names[0])
			if err != nil {
				return err
			}
			if nodes, links = named, nil; !slices.ContainsFunc(nodes, func(n *node) bool { return n.Blackhole != nil || n.Lie != nil }) {
				for _, n := range nodes {
					links = append(links, p.linksOf(n)...)
				}
			}
		case 2:
			cut, err := p.wires(names[0], names[1])
			if err != nil {
				return err
			}
			nodes, links = nil, cut
		}
		var touched []*link
		for _, n := range nodes {
			if err := l.closeBlackhole(p, n); err != nil {
				return err
			}
			lied := n.Lie != nil
			if n.Lie = nil; lied && l.running(n) {
				if err := l.restart(n); err != nil {
					return err
				}
				reformed = append(reformed, n)
			}
		}
		for _, link := range links {
			if link.Fault != "" {
				link.Fault, touched = "", append(touched, link)
			}
		}
		return l.applyFaults(p, touched)
	})
	for i := 0; err == nil && i < len(reformed); i++ {
		err = l.awaitDaemon(context.Background(), reformed[i])
	}
	return err
}

// applyFaults makes some wires as the plan says.
func (l Lab) applyFaults(p *plan, links []*link) error {
	return l.Namespace(wireFolder).Run(func() error {
		conn, _, err := nft.Dial()
		if err != nil {
			return err
		}
		defer func() { _ = conn.CloseLasting() }()
		for _, link := range links {
			faults := wire.Faults{Silent: link.Fault == api.FaultSilent}
			for i, e := range link.Ends {
				if n, _ := p.node(e.Node); n != nil && n.Blackhole.traps(link) { // a switch is no node
					faults.Traps[i] = &n.Blackhole.Trap
				}
			}
			if link.lan() {
				faults.Router = lanMAC()
			}
			if link.Fault != api.FaultCut {
				err = link.Wire.Connect(conn, faults)
			}
			if err == nil {
				err = link.Wire.SetCarrier(link.Fault != api.FaultCut)
			}
			if err != nil {
				return fmt.Errorf("wiring %s to %s: %w", link.Ends[0].Node, link.Ends[1].Node, err)
			}
		}
		return nil
	})
}
