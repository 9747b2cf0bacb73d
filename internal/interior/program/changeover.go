package program

import (
	"slices"
	"time"

	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/interior"
)

// Two tables without loops can make one between them, while some routers have changed and others
// have not. So a router changes its hop towards each destination only once the new next router has
// changed its own. The change spreads outwards from the destination, and a packet that meets a
// changed router meets no other kind. Routers do that twice: they leave the old classes for the
// shortest path, where it does not matter how each classifies a packet, and then enter the new.

// patience is how long a router that says nothing can keep others in the old classes.
const patience = 10 * time.Second

// class has a table, in which None stands for the shortest path. It is never modified.
type class struct {
	name    string
	filters []interior.Filter
	table   algorithm.Table
}

// goal is what a router wants to forward by. Routers that want the same have the same epoch.
type goal struct {
	epoch    uint64
	snapshot *algorithm.Snapshot
	shortest algorithm.Table
	// The table of one of these is nil while it cannot be used.
	classes []class
}

// set is of places in a snapshot's Nodes.
type set []byte

func (s set) has(i int) bool { return i/8 < len(s) && s[i/8]&(1<<(i%8)) != 0 }

func (s set) with(i int) set {
	s = append(s, make(set, max(0, i/8+1-len(s)))...)
	s[i/8] |= 1 << (i % 8)
	return s
}

// progress has the destinations for which a router has changed, in an epoch.
type progress struct {
	Epoch   uint64 `cbor:"1,keyasint,omitempty"`
	Left    set    `cbor:"2,keyasint,omitempty"`
	Entered []set  `cbor:"3,keyasint,omitempty"` // by class
}

func (p progress) entered(class, to int) bool {
	return class < len(p.Entered) && p.Entered[class].has(to)
}

func (p progress) clone() progress {
	p.Left, p.Entered = slices.Clone(p.Left), slices.Clone(p.Entered)
	for i, s := range p.Entered {
		p.Entered[i] = slices.Clone(s)
	}
	return p
}

// changeover is one router's state. It does no I/O.
type changeover struct {
	progress
	snapshot *algorithm.Snapshot
	// classes are what to forward by now.
	classes []class
	// leaveBy is zero once the old classes are gone.
	leaveBy time.Time
	// waiting means that some hop is not yet that of the goal.
	waiting bool
}

// step changes what it safely can, given the progress of each node.
func (c *changeover) step(now time.Time, g goal, of func(node int) progress) {
	if c.Epoch != g.epoch {
		c.progress, c.leaveBy = progress{Epoch: g.epoch}, now.Add(patience)
	}
	whole := true
	if c.snapshot != g.snapshot {
		c.classes, whole = carry(c.classes, c.snapshot, g.snapshot)
		c.snapshot = g.snapshot
	}
	next := func(hop algorithm.Hop) progress {
		if p := of(hop.Router); p.Epoch == c.Epoch {
			return p
		}
		return progress{}
	}
	// After a failure, speed matters more than order.
	if c.waiting = !c.leaveBy.IsZero() && !c.leave(g, next, !whole || !now.Before(c.leaveBy)); !c.waiting {
		c.leaveBy = time.Time{}
		c.enter(g, next)
	}
}

// leave reports whether it is done.
func (c *changeover) leave(g goal, next func(algorithm.Hop) progress, atOnce bool) bool {
	c.classes = slices.Clone(c.classes)
	for i := range c.classes {
		c.classes[i].table = slices.Clone(c.classes[i].table)
	}
	done := true
	for to, hop := range g.shortest {
		if !atOnce && !c.Left.has(to) && hop != algorithm.None() && hop.Router != to && !next(hop).Left.has(to) {
			done = false
			continue
		}
		c.Left = c.Left.with(to)
		for _, class := range c.classes {
			class.table[to] = algorithm.None()
		}
	}
	return done
}

// enter never takes a hop into a loop of the goal, since no router on that can be the first.
func (c *changeover) enter(g goal, next func(algorithm.Hop) progress) {
	if c.Entered == nil {
		c.Entered = make([]set, len(g.classes))
	}
	c.classes = slices.Clone(g.classes)
	for i, wanted := range g.classes {
		c.classes[i].table = blank(g.snapshot)
		if wanted.table == nil {
			continue
		}
		for to, hop := range filled(wanted.table, g.shortest) {
			switch {
			case hop == algorithm.None():
			case c.entered(i, to) || hop.Router == to || next(hop).entered(i, to):
				c.Entered[i], c.classes[i].table[to] = c.Entered[i].with(to), hop
			default:
				c.waiting = true
			}
		}
	}
}
