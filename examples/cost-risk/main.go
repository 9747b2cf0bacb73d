// Command cost-risk is a module that routes by γ × cost + (1 − γ) × risk, where γ is the class's
// parameter "gamma". A step's risk is that of its link and of the router that it leaves.
// docs/algorithms.md says how to build it.
package main

import "github.com/nira/nira/algorithm"

func init() { algorithm.Register(route) }

func route(s *algorithm.Snapshot) algorithm.Table {
	gamma := s.Parameters.Number("gamma", 0.5)
	if gamma < 0 || gamma > 1 {
		panic("gamma must be from 0 to 1")
	}
	return algorithm.ShortestPath(s, func(l algorithm.Link) float64 {
		risk := l.Properties.Number("risk", 0) + s.Nodes[l.From].Properties.Number("risk", 0)
		return gamma*l.Properties.Number("cost", 1) + (1-gamma)*risk
	})
}

func main() {}
