package delivery

import "slices"

// copiesOfATest is how many copies of each query go while the route as a whole is in doubt. TCP
// answers loss by sending little, so their fate is the evidence that its packets cannot give.
const copiesOfATest = 4

// canaries are those queries, the oldest first.
type canaries []canary

type canary struct {
	serial uint32
	back   int
}

// returned notes a report that has come by the route. The older tests are then over, and it
// returns their sample. Each copy has crossed the route twice.
func (c *canaries) returned(serial uint32) (s sample) {
	at := slices.IndexFunc(*c, func(test canary) bool { return test.serial == serial })
	if at < 0 {
		return s
	}
	for _, test := range (*c)[:at] {
		s = s.plus(sample{sent: 2 * copiesOfATest, lost: float64(max(0, copiesOfATest-test.back))})
	}
	*c = (*c)[at:]
	(*c)[0].back++
	return s
}
