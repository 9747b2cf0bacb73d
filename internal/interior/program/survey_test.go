package program

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/interior/program/order"
	"github.com/nira/nira/internal/testbed"
)

// surveyOf has routers a, b and c, which are ready, and have reported these next routers.
func surveyOf(tables ...[]int) survey {
	p := &order.Program{Name: "p", Instances: []order.Instance{{Classes: []order.Class{{Name: "x"}}}}}
	s := survey{order: order.Order{Next: p, Advertised: true}, snapshot: &algorithm.Snapshot{Nodes: []algorithm.Node{{Name: "a"}, {Name: "b"}, {Name: "c"}}}, shape: 7}
	for _, table := range tables {
		sent := report{Standings: []standing{{Program: p.Digest(), Stage: api.StageReady, Shape: 7, Tables: [][]int{table}}}}
		s.reports = append(s.reports, decodeReport(sent.encode()))
	}
	return s
}

func TestWhatKeepsAProgramFromRunning(t *testing.T) {
	direct := []int{0, 1, 2}
	stale, silent := surveyOf(direct, direct, direct), surveyOf(direct, direct, direct)
	stale.reports[1].Standings[0].Shape++
	silent.reports[2] = decodeReport([]byte("\xff"))
	for want, s := range map[string]survey{
		"": surveyOf(direct, []int{0, 1, 0}, direct),
		"the class x has a loop towards c, through a, b": surveyOf([]int{0, 1, 1}, []int{0, 1, 0}, direct),
		"no tables yet from b":                           stale,
		"no tables yet from a, b, c":                     surveyOf([]int{0, 1, 3}, []int{-1, 1, 2}, nil),
		"not ready (behind): c":                          silent,
	} {
		if got := strings.Join(s.rollout().Obstacles, "; "); got != want {
			t.Errorf("got %q, and not %q", got, want)
		}
	}
}

func TestARollbackToNoProgramWaitsForEveryRouter(t *testing.T) {
	s := surveyOf(nil, nil, nil)
	s.order = order.Order{}
	for _, c := range []struct {
		last report
		done bool
	}{{report{Standings: []standing{{Program: "old", Stage: api.StageRunning}}}, false}, {report{Leaving: true}, false}, {report{}, true}} {
		if s.reports = []report{{}, {}, decodeReport(c.last.encode())}; settled(s.rollout()) != c.done {
			t.Errorf("with %+v, the stages are %+v", c.last, s.rollout().Routers)
		}
	}
}

func TestAReportThatIsTooLongKeepsItsStage(t *testing.T) {
	long := report{Standings: []standing{{Program: "p", Stage: api.StageReady, Tables: [][]int{make([]int, maxReport)}}}}
	if got := decodeReport(long.encode()).of("p"); got.Stage != api.StageReady || got.Tables != nil || long.Standings[0].Tables == nil {
		t.Errorf("%+v", got.Stage)
	}
}

func TestAClassLeavesALostLinkBeforeItsModuleHasRun(t *testing.T) {
	nodes := []algorithm.Node{{Name: "a"}, {Name: "b"}, {Name: "c"}}
	toB, toC := algorithm.Hop{Link: 0, Router: 1}, algorithm.Hop{Link: 1, Router: 2}
	view := func(links ...algorithm.Link) *interior.View {
		return &interior.View{
			Snapshot: &algorithm.Snapshot{Nodes: nodes, Links: append([]algorithm.Link{{To: 1}, {To: 2}}, links...)},
			Hops:     map[algorithm.Hop]interior.NextHop{toB: {Interface: "b"}, toC: {Interface: "c"}}, Shortest: interior.Routes{"b": {Interface: "b"}, "c": {Interface: "c"}},
		}
	}
	var r Runner
	r.offered.Store(&forwarding{view(algorithm.Link{From: 1, To: 2}).Snapshot, []class{{table: algorithm.Table{algorithm.None(), algorithm.None(), toB}}}})
	for want, v := range map[string]*interior.View{"b": view(algorithm.Link{From: 1, To: 2, Properties: algorithm.Properties{"load": 9.0}}), "c": view()} {
		if routes := r.Classes(v)[0].Routes; routes["c"].Interface != want || routes["b"].Interface != "b" {
			t.Errorf("the way to c should be by %s: %v", want, routes)
		}
	}
}

func TestTheLibraryKeepsWhatIsNamedOrNewAndServesNothingDamaged(t *testing.T) {
	l, named, other := library{folder: t.TempDir()}, []byte("named"), []byte("other")
	for _, signed := range [][]byte{named, other} {
		if err := l.store(signed); err != nil {
			t.Fatal(err)
		}
	}
	keep := []string{order.Hash(named)}
	if !l.purge(time.Now(), keep) || l.read(order.Hash(other)) == nil {
		t.Error("a module is gone before its order could come")
	}
	l.purge(time.Now().Add(2*unclaimed), keep)
	if left, _ := os.ReadDir(l.folder); len(left) != 1 || !slices.Equal(l.read(keep[0]), named) {
		t.Errorf("%v are left", left)
	}
	if testbed.Write(t, filepath.Join(l.folder, keep[0]), "nam"); l.read(keep[0]) != nil {
		t.Error("a damaged module is served")
	}
}

func FuzzReport(f *testing.F) {
	f.Add(surveyOf([]int{0, 2, 1}).reports[0].encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		s := surveyOf([]int{0, 1, 2}, []int{0, 1, 2}, nil)
		if s.reports[2] = decodeReport(data); len(s.rollout().Routers) != 3 {
			t.Error("a router is missing")
		}
	})
}
