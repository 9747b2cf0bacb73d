package e2e

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/nira/nira/addressing"
)

// fault is one that the lab has been told of.
type fault struct {
	command, undo string
	// stops is the node, or the two ends of the link, that carries nothing.
	stops []string
	// dead is the node whose daemon is killed. A selective fault spares some packets.
	dead      string
	selective bool
}

func (f fault) String() string { return f.command }

func (f fault) breaks(route []string) bool {
	if len(f.stops) == 0 {
		return false
	}
	one, other := slices.Index(route, f.stops[0]), slices.Index(route, f.stops[len(f.stops)-1])
	return one >= 0 && other >= 0 && max(one-other, other-one) <= 1
}

func pick[T any](s *soak, from []T) T { return from[s.random.IntN(len(from))] }

// step does one thing, which follows from the seed alone.
func (s *soak) step() {
	switch draw := s.random.IntN(10); {
	case len(s.faults) == mostFaults || len(s.faults) > 0 && draw < 3:
		s.mend(s.random.IntN(len(s.faults)))
	case draw < 7:
		s.inflict(pick(s, []func() fault{s.cut, s.cut, s.cut, s.blackhole, s.blackhole, s.kill, s.kill, s.cutInside})())
	default:
		pick(s, []func(){s.changeBackEnd, s.changeTags, s.renumber, s.renumber, s.rotate, s.rollOut})()
	}
}

func (s *soak) suffers(undo string) bool {
	return slices.ContainsFunc(s.faults, func(f fault) bool { return strings.HasPrefix(f.undo+" ", undo) })
}

func (s *soak) inflict(f fault) {
	if f.command != "" && !s.suffers(f.undo+" ") {
		s.say("%v", f)
		s.lab(f.command)
		s.faults = append(s.faults, f)
	}
}

func (s *soak) mend(i int) {
	s.say("%s", s.faults[i].undo)
	s.lab(s.faults[i].undo)
	s.faults = slices.Delete(s.faults, i, i+1)
	s.outdateDeadBorders()
}

// outdateDeadBorders stops counting on the tables of those whose daemons have missed some news.
func (s *soak) outdateDeadBorders() {
	for i, f := range s.faults {
		if f.dead != "" {
			domain, _, _ := strings.Cut(f.dead, ".")
			s.faults[i].stops = []string{domain}
		}
	}
}

// outdateServiceRules follows a renumbering of the route server. A dead border's rules lack its new prefix, so that passes its probes and drops its data.
func (s *soak) outdateServiceRules() {
	for i, f := range s.faults {
		if f.dead != "" && s.home[f.dead] == "" {
			s.faults[i].selective = true
		}
	}
}

// inUse returns a route of some pair, so that few faults are wasted.
func (s *soak) inUse() []string { return pick(s, pick(s, s.pairs).routes) }

func (s *soak) cut() fault {
	route := s.inUse()
	at := s.random.IntN(len(route) - 1)
	ends := slices.Sorted(slices.Values(route[at : at+2]))
	link := strings.Join(ends, " ")
	return fault{command: "cut " + link + pick(s, []string{"", " --silent"}), undo: "heal " + link, stops: ends}
}

// blackhole corrupts by port, which is one fragment of a datagram: changes in two could cancel in UDP's checksum.
func (s *soak) blackhole() fault {
	domain, how := pick(s, s.inUse()), pick(s, []string{"", "", "", " --percent 50", " --larger 600", " --corrupt --port 7000", " --corrupt --port 6473"})
	return fault{command: "blackhole " + domain + how, undo: "heal " + domain, stops: []string{domain}, selective: how != ""}
}

// kill spares every other daemon, in which a leak has the whole run to grow.
func (s *soak) kill() fault {
	daemons := s.daemons()
	node := daemons[2*s.random.IntN(len(daemons)/2)]
	if strings.HasPrefix(node, "R2.") && s.suffersInside() {
		return fault{}
	}
	return fault{command: "kill " + node, undo: "start " + node, stops: s.needsDaemon(node), dead: node}
}

// suffersInside keeps R2 to one fault, since a second may part it.
func (s *soak) suffersInside() bool { return s.suffers("heal R2.") || s.suffers("start R2.") }

func (s *soak) cutInside() fault {
	link, how := pick(s, []string{"R2.a R2.b", "R2.b R2.c", "R2.a R2.c"}), pick(s, []string{"", " --silent"})
	if s.suffersInside() {
		return fault{}
	}
	return fault{command: "cut " + link + how, undo: "heal " + link}
}

// alter reloads a border with some text in place of other text, or changes it back.
func (s *soak) alter(what, node, old, changed string) {
	if node == "R2" || s.suffers("start "+node+" ") {
		return
	} else if undo := s.altered[what]; undo != nil {
		undo()
		return
	}
	swap := func(verb, from, to string) {
		s.say("%s %s", verb, what)
		s.reload(node, func(text string) string {
			if !strings.Contains(text, from) {
				s.t.Fatalf("no %q in:\n%s", from, text)
			}
			return strings.Replace(text, from, to, 1)
		})
	}
	swap("change", old, changed)
	s.altered[what] = func() {
		delete(s.altered, what)
		swap("restore", changed, old)
	}
}

func (s *soak) changeBackEnd() {
	if node := pick(s, s.inUse()); !slices.Contains(s.inKernel, node) {
		s.alter("the back end of "+node, node, "forwarding: xdp", "forwarding: kernel")
	}
}

func (s *soak) changeTags() {
	node := pick(s, s.regions)
	s.alter("the tags of "+node, node, "domain: "+node+"\n", "domain: "+node+"\ntags: [busy]\n")
}

// renumber gives a host's domain, or its provider, a slot that the lab gives nobody. A tunnel's slot cannot be set.
func (s *soak) renumber() {
	customer := s.home[pick(s, soakHosts)]
	if s.random.IntN(3) == 0 {
		customer = pick(s, s.providers[customer])
	}
	provider := pick(s, s.providers[customer])
	if provider == "R2" || customer == s.home[tunnelled] || s.suffers("start "+provider+" ") {
		return
	}
	entry, what := "- name: "+customer+"\n", fmt.Sprintf("the slot of %s at %s", customer, provider)
	slot, customers := s.neighbour(provider, customer).Slot, 0
	for _, providers := range s.providers {
		if slices.Contains(providers, provider) {
			customers++
		}
	}
	with := func(slot uint32) string { return fmt.Sprintf("%s  slot: %d\n", entry, slot) }
	s.edit(provider, func(text string) string { // so that it can be given back
		return regexp.MustCompile(entry+`(  slot: .*\n)?`).ReplaceAllString(text, with(slot))
	})
	s.outdateDeadBorders()
	if site := s.home[agentless]; customer == site || slices.Contains(s.providers[site], customer) {
		s.outdateServiceRules()
	}
	s.alter(what, provider, with(slot), with(1<<addressing.SlotBits(customers)-slot))
}

// rotate gives a domain a new key, and revokes its old certificate.
func (s *soak) rotate() {
	node := pick(s, s.inUse())
	if node == "R2" || slices.Contains(s.core, node) || s.suffers("start "+node+" ") {
		return
	}
	s.say("rotate the key of %s", node)
	s.keys("revoke " + s.rotateKey(node))
	s.outdateDeadBorders()
}

// rollOut has R2 run a new program, in which a module routes UDP.
func (s *soak) rollOut() {
	if s.suffersInside() {
		return
	}
	s.programs++
	s.say("roll out program %d", s.programs)
	class := fmt.Sprintf("thrifty: {match: [{protocol: 17}], module: cost-risk.module, parameters: {gamma: %d}}", s.programs%2)
	s.interior.stage(fmt.Sprint("soak", s.programs), class, "").succeeds(s.t)
	s.interior.order("R2.a", "run").succeeds(s.t)
}

// restore undoes all but the rotations and the programs.
func (s *soak) restore() {
	for len(s.faults) > 0 {
		s.mend(0)
	}
	for _, what := range slices.Sorted(maps.Keys(s.altered)) {
		s.altered[what]()
	}
}
