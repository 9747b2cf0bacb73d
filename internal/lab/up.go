package lab

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/topology"
	"github.com/nira/nira/tipp"
)

const (
	// patience is how long a lab may wait for one thing, with no progress.
	patience = 45 * time.Second
	// hopeless is the loss past which a lab does not wait for a link.
	hopeless = 0.5
)

// Up starts a topology, and returns once every name resolves and answers. If
// it fails, it leaves nothing behind.
func (l Lab) Up(ctx context.Context, t *topology.Topology) error {
	p, err := newPlan(t)
	if err != nil {
		return err
	}
	if p.Program, err = os.Executable(); err != nil {
		return err
	}
	// The last lab's end may remove the root under us.
	for err = fs.ErrNotExist; errors.Is(err, fs.ErrNotExist); {
		if err := os.MkdirAll(root, 0o755); err != nil {
			return explain(err)
		}
		err = os.Mkdir(l.folder, 0o755)
	}
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("the lab %q is already there; remove it with %q, or give this one another --name", l.name, l.Command("down"))
	} else if err != nil {
		return explain(err)
	}
	lock, err := l.lock()
	if err != nil {
		return err
	}
	defer lock.Close()
	if err = l.start(p, t); err == nil {
		// Others may use the lab while it settles, or remove it.
		_ = unix.Flock(int(lock.Fd()), unix.LOCK_UN)
		if err = l.settle(ctx, p, t); err == nil {
			return nil
		}
		_ = unix.Flock(int(lock.Fd()), unix.LOCK_EX)
	}
	ours, _ := lock.Stat()
	if present, missing := os.Stat(l.folder); missing != nil || !os.SameFile(ours, present) {
		return errors.New("the lab was removed while it was starting")
	}
	return errors.Join(explain(err), l.remove())
}

func (l Lab) start(p *plan, t *topology.Topology) error {
	if err := l.build(p); err != nil {
		return err
	}
	if err := l.writeFiles(p, t); err != nil {
		return err
	}
	for _, n := range p.Nodes {
		if err := l.startDaemon(n); err != nil {
			return err
		}
	}
	return l.save(p)
}

func (l Lab) settle(ctx context.Context, p *plan, t *topology.Topology) error {
	r := readiness{l, p, t, t.Customers(), map[addressing.Domain]api.Status{}}
	for _, d := range r.topDown() {
		routers, _ := p.nodes(d.Name) // the plan has it
		for _, n := range routers {
			if err := l.await(ctx, p.Nodes, func(ctx context.Context) error { return r.domain(ctx, d, n.Name) }); err != nil {
				return err
			}
		}
	}
	for _, d := range t.Domains {
		if err := l.await(ctx, p.Nodes, func(ctx context.Context) error { return r.converged(ctx, d) }); err != nil {
			return err
		}
	}
	for _, check := range []func(context.Context, int) error{r.host, r.answers} {
		for i := range t.Hosts {
			if err := l.await(ctx, p.Nodes, func(ctx context.Context) error { return check(ctx, i) }); err != nil {
				return err
			}
		}
	}
	for _, d := range t.Domains {
		if err := l.await(ctx, p.Nodes, func(ctx context.Context) error { return r.published(ctx, p.publisher(d)) }); err != nil {
			return err
		}
	}
	return nil
}

// await polls until ready returns nil, or one of the nodes' daemons ends.
func (l Lab) await(ctx context.Context, nodes []*node, ready func(context.Context) error) error {
	for start := time.Now(); ; {
		waiting := ready(ctx)
		if waiting == nil {
			return nil
		}
		for _, n := range nodes {
			if err := l.checkAlive(n); err != nil {
				return err
			}
		}
		if time.Since(start) > patience {
			return fmt.Errorf("the lab is not ready after %s: %w", patience, waiting)
		} else if !loop.Sleep(ctx, 25*time.Millisecond) {
			return errors.New("interrupted")
		}
	}
}

// readiness says what a starting lab still lacks.
type readiness struct {
	Lab
	*plan
	topology  *topology.Topology
	customers map[addressing.Domain]addressing.Path
	settled   map[addressing.Domain]api.Status
}

// topDown lists each domain after its providers.
func (r readiness) topDown() []topology.Domain {
	var order []topology.Domain
	placed := map[addressing.Domain]bool{}
	for len(order) < len(r.topology.Domains) {
		for _, d := range r.topology.Domains {
			if !placed[d.Name] && !slices.ContainsFunc(d.Providers, func(p addressing.Domain) bool { return !placed[p] }) {
				order, placed[d.Name] = append(order, d), true
			}
		}
	}
	return order
}

func (r readiness) usable(a, b addressing.Domain) bool {
	wires, err := r.wires(a, b)
	return err == nil && wires[0].Wire.Loss < hopeless
}

func (r readiness) domain(ctx context.Context, d topology.Domain, node addressing.Domain) error {
	status, err := r.Client(node).Status(ctx)
	if err != nil {
		return err
	}
	for _, n := range status.Neighbours {
		routed := n.Relationship != "core" || slices.ContainsFunc(status.Tables.Routing, func(e api.Entry) bool { return e.NextHop == string(n.Name) })
		if r.usable(d.Name, n.Name) && (n.State != tipp.Up || !routed) {
			return fmt.Errorf("the link from %s to %s is not up: %s", d.Name, n.Name, n.Reason)
		}
	}
	offered, held := map[bool]int{}, map[bool]int{} // by whether they are of a peering
	for _, p := range d.Providers {
		wires, _ := r.wires(d.Name, p) // the topology has been checked
		for _, a := range r.settled[p].Addresses {
			paid := wires[0].spec.Upstreams == nil || wires[0].spec.Upstreams.Contains(tipp.Links(a.Segment)[0].To)
			if paid && r.usable(d.Name, p) && (a.Verified || r.topology.Keys.Pinned()) && !a.Withdrawn() && a.Prefix.Bits()+addressing.SlotBits(len(r.customers[p])) <= addressing.MaxPrefixBits {
				offered[a.Peering()]++
			}
		}
	}
	for _, a := range status.Addresses {
		switch {
		case a.Withdrawn():
			return fmt.Errorf("%s is still choosing its prefixes", d.Name)
		case !a.Verified && !r.topology.Keys.Pinned() && (len(a.Path) > 1 || !a.Peering() || r.usable(d.Name, a.Peer)):
			return fmt.Errorf("the chain of %s is not verified: %s", a.Prefix, a.Unverified)
		case len(a.Path) > 1:
			held[a.Peering()]++
		}
	}
	if budget := d.Budget.OrDefault(); held[false] < min(offered[false], budget.Global) || held[true] < min(offered[true], budget.Peering) {
		return fmt.Errorf("%s lacks some of its prefixes", d.Name)
	}
	r.settled[d.Name] = status
	return nil
}

func (r readiness) host(ctx context.Context, i int) error {
	h := r.topology.Hosts[i]
	status, err := r.Client(h.Name).Status(ctx)
	if err != nil {
		return err
	}
	if len(r.settled[h.Domain].Addresses) == 0 {
		return fmt.Errorf("%s, where %s is, has no address; give it a link that loses less", h.Domain, h.Name)
	} else if len(status.Addresses) < min(len(r.settled[h.Domain].Addresses), tipp.MaxHostChains) {
		return fmt.Errorf("%s lacks some of its addresses: %s", h.Name, status.Neighbours[0].Reason)
	}
	for _, server := range status.Servers {
		if !server.Published {
			return fmt.Errorf("%s has not published its name at %s: %s", h.Name, server.Address, server.Reason)
		}
	}
	return nil
}

// answers has the host before it in the file look a host up, and reach it.
func (r readiness) answers(ctx context.Context, i int) error {
	hosts := r.topology.Hosts
	routes, err := r.Client(hosts[(i+len(hosts)-1)%len(hosts)].Name).Routes(ctx, string(hosts[i].FullName()), "")
	if err == nil && routes.Problem != "" {
		return errors.New(routes.Problem)
	}
	return err
}
