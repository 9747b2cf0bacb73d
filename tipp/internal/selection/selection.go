// Package selection chooses which offered chains a domain keeps within its
// budget. It first minimises the links common to all kept chains, each of
// which is a single point of failure, then the reuse of links, then length.
package selection

import "slices"

// Candidate is a chain on offer.
type Candidate[Link comparable] struct {
	Links []Link
	// Held breaks ties.
	Held bool
	// Settled marks a chain whose addresses are in use. It is given up only
	// to remove a single point of failure.
	Settled bool
}

// Choose returns the indexes of the candidates to keep. Remaining ties go to
// the earlier candidate.
func Choose[Link comparable](candidates []Candidate[Link], budget int) []int {
	s := set[Link]{candidates: candidates, uses: map[Link]int{}}
	for i, c := range candidates {
		if len(candidates) <= budget || c.Settled {
			s.kept = append(s.kept, i)
		}
	}
	if len(candidates) <= budget {
		return s.kept
	}
	// Settled chains come first, and compete only with each other when the
	// budget has shrunk.
	settled := s.kept
	s.kept = nil
	s.fill(min(budget, len(settled)), func(i int) bool { return candidates[i].Settled })
	s.fill(budget, func(int) bool { return true })
	// With one chain every link is a single point of failure, and a swap
	// would renumber the domain merely for a shorter chain.
	for improved := budget > 1; improved; {
		improved = s.swap()
	}
	slices.Sort(s.kept)
	return s.kept
}

type set[Link comparable] struct {
	candidates []Candidate[Link]
	kept       []int
	uses       map[Link]int // how many kept chains cross each link
}

func (s *set[Link]) add(i int) {
	s.kept = append(s.kept, i)
	for _, l := range s.candidates[i].Links {
		s.uses[l]++
	}
}

func (s *set[Link]) remove(i int) {
	s.kept = slices.DeleteFunc(s.kept, func(k int) bool { return k == i })
	for _, l := range s.candidates[i].Links {
		s.uses[l]--
	}
}

// score ranks the addition of a candidate; lower is better.
type score struct{ common, reuse, length, fresh int }

func (a score) better(b score) bool {
	return slices.Compare([]int{a.common, a.reuse, a.length, a.fresh}, []int{b.common, b.reuse, b.length, b.fresh}) < 0
}

func (s *set[Link]) score(i int) score {
	c := s.candidates[i]
	result := score{length: len(c.Links)}
	for _, l := range c.Links {
		result.reuse += s.uses[l]
		if s.uses[l] == len(s.kept) {
			result.common++
		}
	}
	if !c.Held {
		result.fresh = 1
	}
	return result
}

func (s *set[Link]) best(eligible func(int) bool) (int, score) {
	best, bestScore := -1, score{}
	for i := range s.candidates {
		if !eligible(i) || slices.Contains(s.kept, i) {
			continue
		}
		if sc := s.score(i); best < 0 || sc.better(bestScore) {
			best, bestScore = i, sc
		}
	}
	return best, bestScore
}

func (s *set[Link]) fill(size int, eligible func(int) bool) {
	for len(s.kept) < size {
		i, _ := s.best(eligible)
		s.add(i)
	}
}

// swap replaces one kept chain if that leaves fewer common links.
func (s *set[Link]) swap() bool {
	for _, out := range slices.Backward(slices.Clone(s.kept)) {
		s.remove(out)
		common := s.score(out).common
		if common > 0 {
			if in, sc := s.best(func(int) bool { return true }); sc.common < common {
				s.add(in)
				return true
			}
		}
		s.add(out)
		if common == 0 {
			break
		}
	}
	return false
}
