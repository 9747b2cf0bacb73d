package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/lab/wire"
)

// blackhole is a domain's harm, and what carries it out.
type blackhole struct {
	Harm  Harm      `json:"harm"`
	Trap  wire.Trap `json:"trap"`
	Relay int       `json:"relay,omitempty"` // a process
	// Edge is set when all a domain's routers have it, so that a packet is harmed once, as it leaves.
	Edge bool `json:"edge,omitempty"`
}

func (b *blackhole) traps(l *link) bool { return b != nil && (!b.Edge || !l.interior()) }

// Blackhole makes a domain forward nothing, while it goes on talking to its neighbours.
func (l Lab) Blackhole(domain addressing.Domain) error { return l.Harm(domain, Harm{}) }

// Harm makes a domain harm the packets that it forwards, in place of any harm that it did before.
func (l Lab) Harm(domain addressing.Domain, harm Harm) error {
	trap, err := harm.trap()
	if err != nil {
		return err
	}
	return l.change(func(p *plan) error {
		nodes, err := p.nodes(domain)
		if err != nil {
			return err
		} else if nodes[0].Kind != api.KindDomain {
			return fmt.Errorf("%s is not a domain, and forwards nothing as it is; cut its link instead", nodes[0].Name)
		}
		if harm.Source != "" {
			if trap.Sources, err = l.sources(p, harm.Source); err != nil {
				return err
			}
		}
		for _, n := range nodes {
			if err := l.closeBlackhole(p, n); err != nil {
				return err
			}
			n.Blackhole = &blackhole{Harm: harm, Trap: trap, Edge: len(nodes) > 1}
			if err := l.openBlackhole(p, n); err != nil {
				return errors.Join(err, l.closeBlackhole(p, n), l.save(p))
			}
		}
		return nil
	})
}

func (l Lab) openBlackhole(p *plan, n *node) error {
	var taps []*os.File
	defer func() { closeAll(taps) }()
	relay, treatment := []string{"lab", "relay"}, n.Blackhole.Harm.Delay.String()
	if n.Blackhole.Harm.Corrupt {
		treatment = wire.Corrupt
	}
	err := l.Namespace(wireFolder).Run(func() error {
		for link, end := range p.at(n.Name) {
			if !n.Blackhole.traps(link) {
				continue
			} else if tap, err := link.Wire.Arm(end, n.Blackhole.Trap); err != nil {
				return err
			} else if tap != nil {
				taps, relay = append(taps, tap), append(relay, treatment)
			}
		}
		return nil
	})
	if err == nil && len(taps) > 0 {
		n.Blackhole.Relay, err = l.spawnProgram(p.Program, wireFolder, relay, taps)
	}
	if err != nil {
		return err
	}
	return l.applyFaults(p, p.linksOf(n))
}

// closeBlackhole leads packets past a domain's trap, if it has one, and then removes that.
func (l Lab) closeBlackhole(p *plan, n *node) error {
	old, wires := n.Blackhole, l.Namespace(wireFolder)
	if old == nil {
		return nil
	}
	n.Blackhole = nil
	err := l.applyFaults(p, p.linksOf(n))
	if wires.Holds(old.Relay) {
		err = errors.Join(err, namespace.Kill(old.Relay))
	}
	return errors.Join(err, wires.Run(func() (err error) {
		for link, end := range p.at(n.Name) {
			if old.traps(link) {
				err = errors.Join(err, link.Wire.Disarm(end))
			}
		}
		return err
	}))
}

// sources reads a prefix or an address, or finds those that a node has now.
func (l Lab) sources(p *plan, source string) ([]netip.Prefix, error) {
	if strings.ContainsAny(source, ":./") {
		prefix, err := netip.ParsePrefix(source)
		if addr, notOne := netip.ParseAddr(source); notOne == nil {
			prefix, err = addr.Prefix(addr.BitLen())
		}
		if i := slices.IndexFunc(p.Nodes, func(n *node) bool { return strings.EqualFold(n.FullName, source) }); i >= 0 {
			return l.prefixesOf(p.Nodes[i])
		} else if err != nil || !prefix.Addr().Is6() {
			return nil, fmt.Errorf("--source %.70q is not valid; use an IPv6 prefix or address, or a host or a domain of the lab", source)
		}
		return []netip.Prefix{prefix.Masked()}, nil
	}
	n, err := p.node(addressing.Domain(source))
	if err != nil {
		return nil, fmt.Errorf("--source: %w", err)
	}
	return l.prefixesOf(n)
}

func (l Lab) prefixesOf(n *node) (prefixes []netip.Prefix, err error) {
	for _, addr := range n.Addresses {
		prefixes = append(prefixes, netip.PrefixFrom(addr, addr.BitLen()))
	}
	if n.Kind == api.KindNRLS {
		return prefixes, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	status, err := l.Client(n.Name).Status(ctx)
	if err != nil || len(status.Addresses) == 0 {
		return nil, fmt.Errorf("--source: %s does not say that it has any address; see if it runs with %q, or give a prefix", n.Name, l.Command("status"))
	}
	for _, a := range status.Addresses {
		if n.Kind == api.KindHost {
			a.Prefix = netip.PrefixFrom(a.Address, exposure.BlockBits).Masked()
		}
		prefixes = append(prefixes, a.Prefix)
	}
	return prefixes, nil
}
