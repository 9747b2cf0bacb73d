package lab

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/lab/liar"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/notary"
	"github.com/nira/nira/internal/trust"
	"github.com/nira/nira/tipp"
)

// Lie is what to have a domain do. Claim is a provider that it does not have, and Prefix a domain whose prefix it gives away.
type Lie struct {
	Claim, Prefix             addressing.Domain
	Replay, Contradict, Flood bool
	Clock                     time.Duration
}

// Lie restarts a domain's border as a liar, until Heal. Its tables go on forwarding meanwhile.
func (l Lab) Lie(ctx context.Context, domain addressing.Domain, asked Lie) error {
	var n *node
	if err := l.change(func(p *plan) (err error) {
		if n, err = p.node(domain); err != nil {
			return err
		} else if n.Lie, err = l.prepare(ctx, p, n, asked); err != nil {
			return err
		}
		return l.restart(n)
	}); err != nil {
		return err
	}
	return l.awaitDaemon(ctx, n)
}

// RunLiar is the daemon of a domain that lies.
func (l Lab) RunLiar(ctx context.Context, domain addressing.Domain, log *slog.Logger) error {
	var lie liar.Lie
	// This waits for the change that has started us.
	if err := l.change(func(p *plan) error {
		n, err := p.node(domain)
		if err == nil && n.Lie == nil {
			return fmt.Errorf("%s does not lie; see %q", n.Name, l.Command("lie --help"))
		} else if err == nil {
			lie = *n.Lie
		}
		return err
	}); err != nil {
		return err
	}
	return lie.Run(ctx, l.Path(domain, configFile), log)
}

func (l Lab) restart(n *node) error {
	if l.running(n) {
		if err := namespace.Kill(n.PID); err != nil {
			return err
		}
	}
	return l.startDaemon(n)
}

// prepare finds out what the liar must know, or why it could deceive nobody.
func (l Lab) prepare(ctx context.Context, p *plan, n *node, asked Lie) (*liar.Lie, error) {
	if n.Kind != api.KindDomain {
		return nil, fmt.Errorf("%s is not a domain; only a border can lie", n.Name)
	} else if n.router() {
		return nil, fmt.Errorf("%s has several routers; only a domain of one can lie", domainOf(n.Name))
	}
	status, err := l.Client(n.Name).Status(ctx)
	if err != nil {
		return nil, err
	}
	lie := &liar.Lie{Replay: asked.Replay, Flood: asked.Flood, Clock: asked.Clock}
	customers := slices.DeleteFunc(slices.Clone(status.Neighbours), func(c api.Neighbour) bool { return c.Slot == 0 })
	switch {
	case len(customers)+len(status.Hosts) == 0 && asked.Clock == 0:
		return nil, fmt.Errorf("%s has no customer and no host to lie to", n.Name)
	case status.Trust == nil && (asked.Replay || asked.Flood || asked.Contradict):
		return nil, errors.New(`this lie is about signatures, and the lab has none; take "keys: pinned" out of its topology`)
	case (asked.Replay || asked.Flood) && len(status.UpGraph) == 0:
		return nil, fmt.Errorf("%s has no link above it, and so no link record; choose a domain outside the Core", n.Name)
	case asked.Contradict && len(customers) < 2:
		return nil, fmt.Errorf("a contradiction takes two customers, and %s has %d", n.Name, len(customers))
	case asked.Contradict:
		lie.Contradict = customers[0].Slot
	}
	if asked.Prefix != "" {
		c, err := l.chainOf(ctx, p, asked.Prefix, n.Name)
		if lie.Prefix = c.Prefix; err != nil {
			return nil, err
		}
	}
	if slices.ContainsFunc(status.Neighbours, func(c api.Neighbour) bool { return c.Name.Is(asked.Claim) && c.Relationship == string(tipp.Provider) }) {
		return nil, fmt.Errorf("%s is a provider of %s, so that is no lie; name another domain", asked.Claim, n.Name)
	} else if asked.Claim != "" {
		c, err := l.chainOf(ctx, p, asked.Claim, n.Name)
		if lie.Claim = &c; err != nil {
			return nil, err
		}
	}
	return lie, nil
}

// chainOf returns a domain's global chain that does not pass the liar, with its proof, which is no secret.
func (l Lab) chainOf(ctx context.Context, p *plan, name, without addressing.Domain) (c tipp.Chain, err error) {
	n, err := p.node(name)
	if err != nil {
		return c, err
	} else if n.Kind != api.KindDomain {
		return c, fmt.Errorf("%s is not a domain; name one", n.Name)
	}
	status, statusErr := l.Client(n.Name).Status(ctx)
	ring, ringErr := l.Client(n.Name).Audit(ctx)
	at := slices.IndexFunc(status.Addresses, func(a api.Address) bool { return !a.Peering() && !a.Path.Contains(without) })
	if err := errors.Join(statusErr, ringErr); err != nil {
		return c, err
	} else if at < 0 {
		return c, fmt.Errorf("%s has no global prefix that does not come through %s; name another domain", n.Name, without)
	}
	c = status.Addresses[at].Chain
	for i := 1; i < len(c.Path); i++ {
		for _, e := range slices.Backward(ring.Entries) {
			if s, _ := trust.Split(string(e.Statement)); len(s) == 1 && s[0].Kind == trust.Grant && s[0].Digest == notary.Grant(c, i).Digest {
				c.Proof += tipp.Proof(e.Statement)
				break
			}
		}
	}
	return c, nil
}
