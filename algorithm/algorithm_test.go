package algorithm_test

import (
	"math"
	"reflect"
	"slices"
	"testing"

	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/interior/sandbox/moduletest"
)

func cost(l algorithm.Link) float64 { return l.Properties.Number("cost", 0) }

func TestShortestPathsAreShortestAndHaveNoLoops(t *testing.T) {
	for seed := range uint64(200) {
		s := moduletest.Graph(seed, 24, 1+int(seed%7))
		best := moduletest.Best(s, cost, func(a, b float64) float64 { return a + b }, math.Min, math.Inf(1))
		route := func(s *algorithm.Snapshot) algorithm.Table { return algorithm.ShortestPath(s, cost) }
		if err := moduletest.Paths(s, route, func(from, to int, path []algorithm.Link) {
			total := 0.0
			for _, l := range path {
				total += cost(l)
			}
			if from != to && math.Abs(total-best[from][to]) > 1e-9 {
				t.Errorf("seed %d: from %d to %d costs %v, and could cost %v", seed, from, to, total, best[from][to])
			}
		}); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

func TestAHopNamesTheRouterBeyondALANAndShunsUnusableLinks(t *testing.T) {
	for _, unusable := range []float64{-1, math.NaN(), math.Inf(1)} {
		s := &algorithm.Snapshot{
			Nodes: []algorithm.Node{{Name: "a"}, {Name: "b"}, {Name: "c"}, {Name: "d"}, {Name: "lan", Network: true}},
			Links: []algorithm.Link{{From: 0, To: 3, Properties: algorithm.Properties{"cost": unusable}}, {From: 0, To: 4}, {From: 1, To: 2}, {From: 4, To: 0}, {From: 4, To: 1}},
		}
		none, viaB := algorithm.None(), algorithm.Hop{Link: 1, Router: 1}
		if got := algorithm.ShortestPath(s, cost); !slices.Equal(got, algorithm.Table{none, viaB, viaB, none, none}) {
			t.Errorf("with the weight %v: %v", unusable, got)
		}
	}
}

func sample() *algorithm.Snapshot {
	s := moduletest.Graph(1, 8, 5)
	s.Self, s.Parameters = 3, algorithm.Properties{"gamma": 0.5, "on": true, "off": false, "word": "é", "empty": ""}
	return s
}

func TestASnapshotSurvivesItsEncodingAndNoPartOfOnePasses(t *testing.T) {
	data, err := sample().MarshalBinary()
	var got algorithm.Snapshot
	if err != nil || got.UnmarshalBinary(data) != nil || !reflect.DeepEqual(&got, sample()) {
		t.Fatalf("%v: %+v", err, got)
	}
	for size := range data {
		if got.UnmarshalBinary(data[:size]) == nil {
			t.Errorf("%d of %d bytes passed", size, len(data))
		}
	}
	if _, err := (&algorithm.Snapshot{Parameters: algorithm.Properties{"whole": 1}}).MarshalBinary(); err == nil {
		t.Error("an int passed as a property")
	}
}

func FuzzSnapshot(f *testing.F) {
	data, _ := sample().MarshalBinary()
	f.Add(data)
	f.Fuzz(func(t *testing.T, data []byte) {
		var s algorithm.Snapshot
		if s.UnmarshalBinary(data) == nil && len(algorithm.ShortestPath(&s, cost)) != len(s.Nodes) {
			t.Error("the table lacks a node")
		}
	})
}
