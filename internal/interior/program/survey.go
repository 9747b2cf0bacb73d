package program

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/interior/program/order"
)

var stages = []string{api.StageLoading, api.StageLoaded, api.StageAdvertising, api.StageReady, api.StageChanging, api.StageRunning, api.StageFailed}

// maxLoops are listed for one class. A faulty module can make one for every destination.
const maxLoops = 8

// survey is the whole domain at one moment, as its routers have reported it. It is never modified.
type survey struct {
	order    order.Order
	snapshot *algorithm.Snapshot
	shape    shape
	reports  []report // by node
}

func (s survey) name(node int) string { return s.snapshot.Nodes[node].Name }

func (s survey) routers(yield func(int) bool) {
	for i, node := range s.snapshot.Nodes {
		if !node.Network && !yield(i) {
			return
		}
	}
}

// usable reports whether every router has a table for a class. If only some used theirs, packets could loop.
func (s survey) usable(program string, class int) bool {
	for i := range s.routers {
		if !s.reports[i].of(program).Ready.has(class) {
			return false
		}
	}
	return true
}

func (s survey) rollout() api.Rollout {
	out := api.Rollout{
		Router: s.name(s.snapshot.Self), Running: describe(s.order.Running), Next: describe(s.order.Next), Advertised: s.order.Advertised,
		Obstacles: s.obstacles(), Links: []api.InteriorWire{},
	}
	if s.order.Previous != nil {
		out.Previous = string(s.order.Previous.Name)
	}
	if p := out.Running; p != nil {
		for i := range p.Classes {
			p.Classes[i].FallenBack = !s.usable(p.Digest, i)
		}
	}
	for i, node := range s.snapshot.Nodes {
		if node.Network {
			out.LANs = append(out.LANs, node.Name)
			continue
		}
		router := api.RouterStage{Name: node.Name}
		stage := func(p *api.Program) string {
			if p == nil {
				return ""
			}
			standing := s.reports[i].of(p.Digest)
			for _, problem := range standing.Problems {
				router.Problems = append(router.Problems, fmt.Sprintf("%s: %.*s", p.Name, maxProblem, problem))
			}
			return cmp.Or(standing.Stage, api.StageBehind)
		}
		router.Running, router.Next = stage(out.Running), stage(out.Next)
		if out.Running == nil {
			router.Running = s.reports[i].withNoProgram(out.Next)
		}
		out.Routers = append(out.Routers, router)
	}
	for _, l := range s.snapshot.Links {
		out.Links = append(out.Links, api.InteriorWire{From: s.name(l.From), To: s.name(l.To), Properties: l.Properties})
	}
	return out
}

// withNoProgram returns a router's stage when the order runs nothing, which is empty once it has obeyed.
func (r report) withNoProgram(next *api.Program) string {
	if slices.ContainsFunc(r.Standings, func(s standing) bool { return next == nil || s.Program != next.Digest }) {
		return api.StageBehind
	} else if r.Leaving {
		return api.StageChanging
	}
	return ""
}

func describe(p *order.Program) *api.Program {
	if p == nil {
		return nil
	}
	out, classes := &api.Program{Name: string(p.Name), Digest: p.Digest(), Classes: []api.TrafficClass{}}, p.Classes()
	for _, instance := range p.Instances {
		for _, c := range classes[len(out.Classes):][:len(instance.Classes)] {
			described := api.TrafficClass{Name: string(c.Name), Instance: string(instance.Name), Module: c.Module}
			for _, f := range c.Match {
				described.Filters = append(described.Filters, f.String())
			}
			out.Classes = append(out.Classes, described)
		}
	}
	for _, a := range p.Applets {
		out.Applets = append(out.Applets, string(a.Name))
	}
	return out
}

func (s survey) obstacles() (all []string) {
	if s.order.Next == nil || !s.order.Advertised {
		return nil
	}
	program, unready := s.order.Next.Digest(), map[string][]string{}
	for i := range s.routers {
		if standing := s.reports[i].of(program); standing.Stage != api.StageReady {
			stage := cmp.Or(standing.Stage, api.StageBehind)
			unready[stage] = append(unready[stage], s.name(i))
		}
	}
	for stage, names := range unready {
		all = append(all, fmt.Sprintf("not ready (%s): %s", stage, some(names)))
	}
	slices.Sort(all)
	tables := s.tables(s.order.Next, func(string) bool { return true }, func(string) bool { return false })
	if len(all) == 0 && len(tables.Missing) > 0 {
		all = append(all, "no tables yet from "+some(tables.Missing))
	}
	for _, c := range tables.Classes {
		if len(c.Loops) > 0 {
			all = append(all, fmt.Sprintf("the class %s has a loop towards %s, through %s", c.Name, c.Loops[0].To, some(c.Loops[0].Routers)))
		}
	}
	return all
}

func some(names []string) string {
	const most = 8
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
	}
	return strings.Join(names, ", ")
}

// tables lists the wanted classes' hops towards the wanted routers, and their loops towards any.
func (s survey) tables(p *order.Program, class, to func(name string) bool) api.ClassTables {
	out, program, classes := api.ClassTables{Program: string(p.Name), Classes: []api.ClassTable{}}, p.Digest(), p.Classes()
	reported := make([][][]int, len(s.reports))
	for i := range s.routers {
		standing := s.reports[i].of(program)
		if standing.Shape == s.shape && len(standing.Tables) == len(classes) && !slices.ContainsFunc(standing.Tables, s.damaged) {
			reported[i] = standing.Tables
		} else if len(classes) > 0 {
			out.Missing = append(out.Missing, s.name(i))
		}
	}
	for k, c := range classes {
		if !class(string(c.Name)) {
			continue
		}
		table := api.ClassTable{Name: string(c.Name), Next: map[string]map[string]string{}}
		for destination := range s.routers {
			next := func(from int) int {
				if reported[from] == nil || from == destination {
					return from
				}
				return reported[from][k][destination]
			}
			if loop := s.loop(next); loop != nil && len(table.Loops) < maxLoops {
				table.Loops = append(table.Loops, api.ForwardingLoop{To: s.name(destination), Routers: loop})
			}
			if to(s.name(destination)) {
				s.list(table.Next, destination, next)
			}
		}
		out.Classes = append(out.Classes, table)
	}
	return out
}

func (s survey) damaged(table []int) bool {
	return len(table) != len(s.reports) || slices.Min(table) < 0 || slices.Max(table) >= len(table)
}

func (s survey) list(hops map[string]map[string]string, destination int, next func(int) int) {
	for from := range s.routers {
		if name := s.name(from); next(from) != from {
			if hops[name] == nil {
				hops[name] = map[string]string{}
			}
			hops[name][s.name(destination)] = s.name(next(from))
		}
	}
}

// loop returns the routers of one, or nil. A path ends at a router that is its own next.
func (s survey) loop(next func(int) int) (names []string) {
	walk := make([]int, len(s.reports)) // which walk has passed each, from 1
	for start := range s.routers {
		at := start
		for ; walk[at] == 0; at = next(at) {
			walk[at] = start + 1
		}
		if walk[at] == start+1 && next(at) != at {
			for on := at; on != at || names == nil; on = next(on) {
				names = append(names, s.name(on))
			}
			return names
		}
	}
	return nil
}
