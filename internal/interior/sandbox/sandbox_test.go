package sandbox

import (
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/interior/sandbox/moduletest"
)

func compile(t testing.TB, source string) *Module {
	t.Helper()
	wasm, err := moduletest.Build("", source)
	if err != nil {
		t.Fatal(err)
	}
	m, err := Compile(t.Context(), wasm)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(m.Close)
	if m.maxTime != MaxTime {
		t.Errorf("a compiled module may run for %v, want %v", m.maxTime, MaxTime)
	}
	return m.expecting("")
}

// expecting lifts the limit of time, unless a run is to reach it. On a busy machine it might come before another.
func (m *Module) expecting(refusal string) *Module {
	if m.maxTime = time.Minute; strings.Contains(refusal, MaxTime.String()) {
		m.maxTime = MaxTime
	}
	return m
}

func refused(t *testing.T, what any, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%v: got %v, want %q", what, err, want)
	}
}

func TestEachExampleForwardsByTheBestPathWithoutLoops(t *testing.T) {
	sum := func(a, b float64) float64 { return a + b }
	for source, c := range map[string]struct {
		value        func(*algorithm.Snapshot, algorithm.Link) float64
		join, better func(a, b float64) float64
		empty, none  float64
	}{
		moduletest.LowestDelay: {func(_ *algorithm.Snapshot, l algorithm.Link) float64 { return l.Properties.Number("delay", 0) }, sum, math.Min, 0, math.Inf(1)},
		moduletest.WidestPath: {func(_ *algorithm.Snapshot, l algorithm.Link) float64 {
			return l.Properties.Number("bandwidth", 99)
		}, math.Min, math.Max, 99, -1},
		moduletest.CostRisk: {func(s *algorithm.Snapshot, l algorithm.Link) float64 {
			return 0.2*l.Properties.Number("cost", 0) + 0.8*(l.Properties.Number("risk", 0)+s.Nodes[l.From].Properties.Number("risk", 0))
		}, sum, math.Min, 0, math.Inf(1)},
	} {
		m := compile(t, source)
		route := func(s *algorithm.Snapshot) algorithm.Table {
			table, err := m.Route(t.Context(), s)
			if err != nil {
				t.Fatalf("%s: %v", source, err)
			}
			return table
		}
		for seed := range uint64(12) {
			s := moduletest.Graph(seed, 16, 1+int(seed%8))
			s.Parameters = algorithm.Properties{"gamma": 0.2}
			best := moduletest.Best(s, func(l algorithm.Link) float64 { return c.value(s, l) }, c.join, c.better, c.none)
			if err := moduletest.Paths(s, route, func(from, to int, path []algorithm.Link) {
				got := c.empty
				for _, l := range path {
					got = c.join(got, c.value(s, l))
				}
				if from != to && math.Abs(got-best[from][to]) > 1e-9 {
					t.Errorf("%s, seed %d: from %d to %d gives %v, and the best is %v", source, seed, from, to, got, best[from][to])
				}
			}); err != nil {
				t.Errorf("%s, seed %d: %v", source, seed, err)
			}
		}
	}
}

func TestAFaultyModuleIsStoppedAndHarmsNoLaterRun(t *testing.T) {
	m, s := compile(t, moduletest.Faulty), moduletest.Graph(1, 16, 3)
	for fault, want := range map[string]string{
		"trap": "slice bounds out of range", "spin": "limit of 2s", "recurse": "limit of 2s", "copy": "limit of 2s", "eat": "limit of 64 MiB",
		"short": "has 17 hops", "stranger": "is no neighbour", "far": "is no neighbour", "file": "no file", "clock": "no clock",
	} {
		s.Parameters = algorithm.Properties{"fault": fault}
		_, err := m.expecting(want).Route(t.Context(), s)
		refused(t, fault, err, want)
	}
	s.Parameters = nil
	if table, err := m.expecting("").Route(t.Context(), s); err != nil || !slices.Equal(table, algorithm.ShortestPath(s, func(algorithm.Link) float64 { return 1 })) {
		t.Errorf("a sound run gave %v, %v", table, err)
	}
	applet := m.Applet()
	defer applet.Close()
	for fault, want := range map[float64]string{1: "limit of 4 properties", 2: "up to 64 bytes", 3: "finite", 4: `"\x1b[2J"`} {
		_, err := applet.Measure(t.Context(), []Subject{{Readings: map[string]float64{"fault": fault}}})
		refused(t, fault, err, want)
	}
	if got, err := applet.Measure(t.Context(), []Subject{{}}); err != nil || !reflect.DeepEqual(got, []algorithm.Properties{{"word": "sound", "sure": true}}) {
		t.Errorf("a sound run of the applet gave %v, %v", got, err)
	}
}

func TestTheAppletRemembersAndIgnoresJitter(t *testing.T) {
	m := compile(t, moduletest.DelayApplet)
	applet := m.Applet()
	defer applet.Close()
	for _, step := range [][2]float64{{20, 10}, {23, 10}, {40, 20}} {
		got, err := applet.Measure(t.Context(), []Subject{{}, {Interface: "new"}, {"b", map[string]float64{"rtt_ms": step[0]}}})
		if err != nil || !reflect.DeepEqual(got, []algorithm.Properties{nil, nil, {"delay": step[1]}}) {
			t.Errorf("after a round trip of %v: %v, %v", step[0], got, err)
		}
	}
	_, err := m.Route(t.Context(), moduletest.Graph(1, 3, 3))
	refused(t, "an applet as an algorithm", err, "has no algorithm")
}

// assemble makes a module with a memory, and one function that it exports as an algorithm.
func assemble(code string) []byte {
	section := func(id byte, content string) string { return string(id) + string(sized([]byte(content))) }
	return []byte(magic + section(sectionType, "\x01\x60\x01\x7f\x00") + section(sectionFunction, "\x01\x00") + section(sectionMemory, "\x01\x00\x01") +
		section(sectionExport, "\x02\x0anira_route\x00\x00\x06memory\x02\x00") + section(sectionCode, "\x01"+string(sized([]byte("\x00"+code+"\x0b")))))
}

func TestWhatGoDidNotWriteIsBoundedToo(t *testing.T) {
	for want, wasm := range map[string][]byte{
		"not WebAssembly":   []byte("#!/bin/sh"),
		"limit is 8 MiB":    make([]byte, MaxSize+1),
		"does not export":   []byte(magic),
		"does not offer":    []byte(magic + "\x02\x08\x01\x01a\x01b\x02\x00\x01"),
		"tables pass":       []byte(magic + "\x04\x07\x01\x70\x00\xff\xff\xff\x1f"),
		"takes the address": []byte(magic + "\x02\x07\x01\x01a\x01b\x00\x00" + "\x09\x07\x01\x00\x41\x00\x0b\x01\x00"),
		"without a table":   assemble(""),
		"unreachable":       assemble("\x00"),
		"limit of 2s":       assemble("\x03\x40\x0c\x00\x0b"),
		"stack overflow":    assemble("\x20\x00\x10\x00"),
		"not valid":         assemble("\x41\x01\x24\x00"), // sets the count of steps
		"without SIMD":      assemble("\xfd\x0c"),
		"it grows a table":  assemble("\xfc\x0f\x00"),
		"does not compile:": assemble("\x6b"),
	} {
		m, err := Compile(t.Context(), wasm)
		if err == nil {
			_, err = m.expecting(want).Route(t.Context(), moduletest.Graph(1, 3, 3))
			m.Close()
		}
		refused(t, want, err, want)
	}
}

func FuzzMeter(f *testing.F) {
	f.Add(assemble("\x03\x40\x20\x00\x10\x00\x41\x00\x41\x00\x41\x00\xfc\x0b\x00\x0b"))
	f.Fuzz(func(t *testing.T, wasm []byte) {
		if metered, err := meter(wasm); err == nil && !strings.Contains(string(metered), meterModule) {
			t.Error("the module does not import its meter")
		}
	})
}

func BenchmarkRouteOf500(b *testing.B) {
	m, s := compile(b, moduletest.WidestPath), moduletest.Graph(1, 500, 1000)
	for b.Loop() {
		if _, err := m.Route(b.Context(), s); err != nil {
			b.Fatal(err)
		}
	}
}
