package study

import (
	"slices"

	"github.com/nira/nira/internal/sim/census"
	"github.com/nira/nira/internal/sim/graph"
)

// Figures describe the addressed domains: those outside the Core that have a global prefix.
type Figures struct {
	Addressed int `json:"addressed"`
	// These keep a global prefix whichever one link fails, or whichever other domain.
	SurviveAnyLink   int `json:"survive_any_link"`
	SurviveAnyDomain int `json:"survive_any_domain"`
	// Roomy ones have a global prefix whose own slot holds a /64.
	Roomy int `json:"room_for_64"`

	GlobalPrefixes    Spread `json:"global_prefixes"`
	AllPrefixes       Spread `json:"all_prefixes"`
	LinkRecords       Spread `json:"link_records"`
	ForwardingEntries Spread `json:"forwarding_entries"`
}

// Spread is a distribution, by nearest rank.
type Spread struct {
	Median int64 `json:"median"`
	P90    int64 `json:"p90"`
	P99    int64 `json:"p99"`
	Max    int64 `json:"max"`
	Sum    int64 `json:"sum"`
	sorted []int64
}

func figures(g *graph.Graph, holdings []census.Holding) (f Figures) {
	var global, all, records, entries []int64
	for i := range holdings {
		d, h := &g.Domains[i], &holdings[i]
		if d.Core() || !h.Addressed() {
			continue
		}
		f.Addressed++
		f.SurviveAnyLink += one(len(h.Links) == 0)
		f.SurviveAnyDomain += one(len(h.Domains) == 0)
		f.Roomy += one(h.Shortest+d.SlotBits <= 64)
		global, all, records, entries = append(global, h.Global), append(all, h.All), append(records, h.Records), append(entries, h.Entries)
	}
	f.GlobalPrefixes, f.AllPrefixes, f.LinkRecords, f.ForwardingEntries = spread(global), spread(all), spread(records), spread(entries)
	return f
}

func one(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

func spread(values []int64) (s Spread) {
	if len(values) == 0 {
		return s
	}
	slices.Sort(values)
	rank := func(percent int) int64 { return values[(len(values)*percent+99)/100-1] }
	s = Spread{rank(50), rank(90), rank(99), rank(100), 0, values}
	for _, v := range values {
		s.Sum = census.Add(s.Sum, v)
	}
	return s
}
