// Package selection chooses which offered chains a domain keeps within its
// budget. A choice has flaws, from the worst: links that every kept chain
// crosses, no prefix with room for a /64, and domains that every chain crosses.
// Among choices with the fewest, it spreads the chains, and then shortens them.
package selection

import "slices"

// Candidate is a chain on offer.
type Candidate[Domain comparable] struct {
	// Domains runs from the top down to the chooser itself.
	Domains []Domain
	// Bits is the prefix's length. Cramped means that it has no room for a /64.
	Bits    int
	Cramped bool
	// Held breaks ties.
	Held bool
	// Settled marks a chain whose addresses are in use. It is given up only to
	// mend a flaw.
	Settled bool
}

// Choose says which of so many candidates to keep. Remaining ties go to the earlier.
func Choose[Domain comparable](count, budget int, candidate func(int) Candidate[Domain]) []bool {
	if count <= budget {
		return slices.Repeat([]bool{true}, count)
	}
	s, settled := newSet(count, candidate)
	// Settled chains come first, and compete only with each other when the
	// budget has shrunk.
	s.fill(min(budget, settled), true)
	s.fill(budget, false)
	for improved := budget > 0; improved; {
		improved = s.swap()
	}
	return s.keep
}

// chain is a candidate, with its links and the domains above the chooser numbered.
type chain struct {
	links, domains         []int32
	bits                   int
	cramped, held, settled bool
}

type set struct {
	chains []chain
	keep   []bool
	kept   []int
	uses   []int // how many kept chains cross each link or domain
	roomy  int   // how many kept chains are not cramped
}

func newSet[Domain comparable](count int, candidate func(int) Candidate[Domain]) (s *set, settled int) {
	s = &set{chains: make([]chain, count), keep: make([]bool, count)}
	// A domain is numbered as a link from it to itself.
	names, numbers := make([]Domain, 0, 2*count), make(map[[2]int32]int32, count)
	name := func(d Domain) int32 {
		i := slices.Index(names, d)
		if i < 0 {
			i, names = len(names), append(names, d)
		}
		return int32(i)
	}
	number := func(upper, lower int32) int32 {
		n, ok := numbers[[2]int32{upper, lower}]
		if !ok {
			n, numbers[[2]int32{upper, lower}] = int32(len(numbers)), int32(len(numbers))
		}
		return n
	}
	for i := range count {
		c := candidate(i)
		length := len(c.Domains) - 1
		parts, upper := make([]int32, 2*length), name(c.Domains[0])
		for j, d := range c.Domains[1:] {
			lower := name(d)
			parts[j], parts[length+j], upper = number(upper, lower), number(upper, upper), lower
		}
		if s.chains[i] = (chain{parts[:length], parts[length:], c.Bits, c.Cramped, c.Held, c.Settled}); c.Settled {
			settled++
		}
	}
	s.uses = make([]int, len(numbers))
	return s, settled
}

func (s *set) add(i int) {
	s.kept = append(s.kept, i)
	s.count(i, 1)
}

func (s *set) remove(i int) {
	s.kept = slices.DeleteFunc(s.kept, func(k int) bool { return k == i })
	s.count(i, -1)
}

func (s *set) count(i, step int) {
	c := &s.chains[i]
	for j := range c.links {
		s.uses[c.links[j]] += step
		s.uses[c.domains[j]] += step
	}
	if s.keep[i] = step > 0; !c.cramped {
		s.roomy += step
	}
}

// score ranks the addition of a chain, part by part; lower is better.
type score [7]int

// The parts of a score. The first three are the flaws that would be left.
const (
	commonLinks = iota
	cramped
	commonDomains
	bits
	reuse
	length
	fresh
)

func (a score) flaws() []int { return a[:bits] }

func (s *set) score(i int) (result score) {
	c := &s.chains[i]
	if result[length] = len(c.links); !c.held {
		result[fresh] = 1
	}
	if c.cramped && s.roomy == 0 {
		result[cramped] = 1
	}
	// The first is the shortest prefix, which leaves most room for customers.
	if len(s.kept) == 0 {
		result[bits] = c.bits
		return result
	}
	for j := range c.links {
		link, domain := s.uses[c.links[j]], s.uses[c.domains[j]]
		result[reuse] += link + domain
		if link == len(s.kept) {
			result[commonLinks]++
		}
		if domain == len(s.kept) {
			result[commonDomains]++
		}
	}
	return result
}

func (s *set) best(settledOnly bool) (best int, bestScore score) {
	best = -1
	for i := range s.chains {
		if s.keep[i] || settledOnly && !s.chains[i].settled {
			continue
		}
		if next := s.score(i); best < 0 || slices.Compare(next[:], bestScore[:]) < 0 {
			best, bestScore = i, next
		}
	}
	return best, bestScore
}

func (s *set) fill(size int, settledOnly bool) {
	for len(s.kept) < size {
		i, _ := s.best(settledOnly)
		s.add(i)
	}
}

// swap replaces one kept chain if that leaves fewer flaws.
func (s *set) swap() bool {
	for _, out := range slices.Backward(slices.Clone(s.kept)) {
		s.remove(out)
		flaws := s.score(out).flaws()
		if slices.Max(flaws) == 0 {
			s.add(out)
			return false
		}
		if in, next := s.best(false); slices.Compare(next.flaws(), flaws) < 0 {
			s.add(in)
			return true
		}
		s.add(out)
	}
	return false
}
