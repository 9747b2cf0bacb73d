package share

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/system"
)

// reconciler brings the kernel in line with a plan, and adopts what an earlier run left.
type reconciler struct {
	keeper *kernel.Keeper
	tc     tc
	// applied has the nodes that each interface is known to have.
	applied map[int][]node
}

// outcome is a link as it was last applied.
type outcome struct {
	api.SharedLink
	index int // 0 unless it has our queues
	rows  []row
}

func openReconciler(log *slog.Logger) (r *reconciler, err error) {
	r = &reconciler{applied: map[int][]node{}}
	if r.tc, err = dial(); err != nil {
		return nil, err
	} else if r.keeper, err = kernel.Open(kernel.Mark{Protocol: kernel.SharesProtocol, Metric: 6491, Table: tableName}, log); err != nil {
		return nil, errors.Join(err, r.tc.Close())
	}
	return r, nil
}

func (r *reconciler) close() {
	r.keeper.Close()
	_ = r.tc.Close()
}

func isOurs(top node) bool { return top.kind == tbf && top.id == shaper }

// apply does all that it can. A link's own trouble is in its outcome. The error is of what another try may mend.
func (r *reconciler) apply(ctx context.Context, p Plan) (outcomes []outcome, err error) {
	links, linkErr := r.keeper.Links()
	qdiscs, err := r.tc.qdiscs()
	if err = cmp.Or(linkErr, err); err != nil {
		return nil, err
	}
	n, applied, wanted := number(p), map[int][]node{}, map[int]bool{}
	var shared []int
	for _, l := range p.Links {
		o := outcome{SharedLink: api.SharedLink{Interface: l.Interface, To: l.To, Rate: l.Rate}}
		// The kernel's default has no handle, and comes back when ours goes.
		if top := qdiscs[links[l.Interface].Index][place{id: root}]; top.id != 0 && !isOurs(top) {
			o.Problem = fmt.Sprintf(`%s has a qdisc of its own, %s %x:; remove that with "tc qdisc del dev %[1]s root", or remove the rate`, l.Interface, top.kind, top.id>>16)
		} else if o.index = links[l.Interface].Index; o.index != 0 {
			shared, wanted[o.index] = append(shared, o.index), true
		}
		outcomes = append(outcomes, o)
	}
	for index, have := range qdiscs {
		if top := have[place{id: root}]; isOurs(top) && !wanted[index] {
			err = errors.Join(err, r.tc.remove(index, top))
		}
	}
	// The table is there whenever a queue is, so it tells a later run to look for queues.
	if tableErr := r.keeper.Apply(kernel.State{Filter: n.table(shared, links)}); tableErr != nil {
		return nil, errors.Join(err, tableErr)
	}
	for i, l := range p.Links {
		o := &outcomes[i]
		if o.index == 0 || ctx.Err() != nil { // the next run goes on from here
			continue
		}
		t := n.tree(l, links[l.Interface])
		if o.rows = t.rows; !slices.Equal(r.applied[o.index], t.nodes) {
			if failure := r.grow(o.index, qdiscs[o.index], t.nodes); failure != nil {
				o.Problem, err = failure.Error(), cmp.Or(err, fmt.Errorf("%s: %w", l.Interface, system.Explain(failure)))
				continue
			}
		}
		applied[o.index] = t.nodes
	}
	r.applied = applied
	return outcomes, err
}

// grow changes only the nodes that differ, so the rest keep their packets and their counts.
func (r *reconciler) grow(link int, qdiscs map[place]node, want []node) error {
	have := map[place]node{}
	classes, err := r.tc.classes(link)
	if err != nil {
		return err
	}
	for _, c := range classes {
		have[c.place()] = c.node
	}
	for _, n := range want {
		if have[n.place()] != n && qdiscs[n.place()] != n {
			if err := r.tc.set(link, n); err != nil {
				return err
			}
		}
		delete(have, n.place())
	}
	for _, n := range have {
		if n.id >= amongDomains && n.id <= amongRest|0xffff { // any other has gone with its qdisc
			err = cmp.Or(err, r.tc.remove(link, n))
		}
	}
	return err
}
