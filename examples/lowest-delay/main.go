// Command lowest-delay is a module that routes by the sum of the links' delays.
// docs/algorithms.md says how to build it.
package main

import "github.com/nira/nira/algorithm"

// unmeasured is in milliseconds: so long that a link of unknown delay is a last resort.
const unmeasured = 1000

func init() {
	algorithm.Register(func(s *algorithm.Snapshot) algorithm.Table {
		return algorithm.ShortestPath(s, func(l algorithm.Link) float64 { return l.Properties.Number("delay", unmeasured) })
	})
}

func main() {}
