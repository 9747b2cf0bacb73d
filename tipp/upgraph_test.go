package tipp

import (
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/nira/nira/addressing"
)

func TestAnUpGraphFollowsMessagesAsAMapDoes(t *testing.T) {
	names := rapid.SampledFrom([]addressing.Domain{"a", "A", "b", "C", "c1"})
	link := rapid.Custom(func(t *rapid.T) Link { return Link{names.Draw(t, "from"), names.Draw(t, "to")} })
	record := rapid.Custom(func(t *rapid.T) Record { return Record{Link: link.Draw(t, "link"), Up: rapid.Bool().Draw(t, "up")} })
	rapid.Check(t, func(t *rapid.T) {
		graph, model := UpGraph{}, map[Link]Record{}
		for range 4 {
			m := Topology{rapid.SliceOf(record).Draw(t, "set"), rapid.SliceOf(link).Draw(t, "forget")}
			for _, l := range m.Forget {
				delete(model, Link{l.From.Fold(), l.To.Fold()})
			}
			for _, r := range m.Set {
				model[Link{r.From.Fold(), r.To.Fold()}] = r
			}
			if _, err := graph.With(m, len(model)-1); err == nil {
				t.Fatal("the limit was passed")
			}
			graph, _ = graph.With(m, len(model))
			want := slices.SortedFunc(maps.Values(model), func(a, b Record) int { return a.Compare(b.Link) })
			if !slices.EqualFunc(graph.Records(), want, func(a, b Record) bool { return a.Link == b.Link && a.Up == b.Up }) {
				t.Fatalf("got %v, want %v", graph.Records(), want)
			}
		}
	})
}
