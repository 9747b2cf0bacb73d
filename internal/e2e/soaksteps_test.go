package e2e

import (
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/testbed"
)

// fault is one that the lab has been told of.
type fault struct {
	command, undo string
	// stops is the node, or the two ends of the link, that carries nothing.
	stops []string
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
		pick(s, []func(){s.changeBackEnd, s.changeTags, s.renumber, s.rotate})()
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
		if node, killed := strings.CutPrefix(f.command, "kill "); killed {
			domain, _, _ := strings.Cut(node, ".")
			s.faults[i].stops = []string{domain}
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
	return fault{"cut " + link + pick(s, []string{"", " --silent"}), "heal " + link, ends}
}

// blackhole corrupts by port, which is one fragment of a datagram: changes in two could cancel in UDP's checksum.
func (s *soak) blackhole() fault {
	domain, how := pick(s, s.inUse()), pick(s, []string{"", "", "", " --percent 50", " --larger 600", " --corrupt --port 7000", " --corrupt --port 6473"})
	return fault{"blackhole " + domain + how, "heal " + domain, []string{domain}}
}

// kill spares every other daemon, in which a leak has the whole run to grow. A border forwards without its daemon.
func (s *soak) kill() fault {
	daemons := s.daemons()
	node := daemons[2*s.random.IntN(len(daemons)/2)]
	f := fault{command: "kill " + node, undo: "start " + node}
	if s.home[node] != "" {
		f.stops = []string{node}
	} else if strings.HasPrefix(node, "R2.") && s.suffersInside() {
		return fault{}
	}
	return f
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
	if node := pick(s, s.inUse()); !slices.ContainsFunc(s.pairs, func(p *pair) bool { return p.avoided == node }) {
		s.alter("the back end of "+node, node, "forwarding: xdp", "forwarding: kernel")
	}
}

func (s *soak) changeTags() {
	node := pick(s, s.regions)
	s.alter("the tags of "+node, node, "domain: "+node+"\n", "domain: "+node+"\ntags: [busy]\n")
}

// renumber gives a host's domain, or its provider, a slot that the lab gives nobody.
func (s *soak) renumber() {
	customer := s.home[pick(s, slices.Concat(clients, servers))]
	if s.random.IntN(3) == 0 {
		customer = pick(s, s.providers[customer])
	}
	provider := pick(s, s.providers[customer])
	if provider == "R2" || s.suffers("start "+provider+" ") {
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
	s.alter(what, provider, with(slot), with(1<<addressing.SlotBits(customers)-slot))
}

// rotate gives a domain a new key, and revokes its old certificate.
func (s *soak) rotate() {
	node := pick(s, s.inUse())
	if node == "R2" || slices.Contains(s.core, node) || s.suffers("start "+node+" ") {
		return
	}
	s.say("rotate the key of %s", node)
	folder := strings.ToLower(node)
	old, _ := os.ReadFile(s.Path(addressing.Domain(node), "certificate.pem"))
	testbed.Write(s.t, s.Path(addressing.Domain(node), "old.pem"), string(old))
	s.keys(fmt.Sprintf("issue %s %s --out %s/certificate.pem", node, s.keys("rotate "+folder+"/key.pem"), folder))
	s.on(node, "nira reload")
	s.keys("revoke " + folder + "/old.pem")
	s.outdateDeadBorders()
}

// restore undoes all but the rotations.
func (s *soak) restore() {
	for len(s.faults) > 0 {
		s.mend(0)
	}
	for _, what := range slices.Sorted(maps.Keys(s.altered)) {
		s.altered[what]()
	}
}
