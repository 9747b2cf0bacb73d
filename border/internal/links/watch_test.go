package links

import "testing"

// run ticks, and has some links answer.
func run(w *Watch, ticks int, answering ...bool) int {
	for range ticks {
		w.Tick(func(i int) {
			if answering[i] {
				w.Answered(i)
			}
		})
	}
	active, _ := w.Active()
	return active
}

func TestTrafficTakesTheFirstLinkThatAnswers(t *testing.T) {
	w := New(2)
	w.SetUsable(1, true)
	w.SetUsable(0, true)
	for i, step := range []struct {
		ticks         int
		first, second bool
		want          int
	}{
		{0, true, true, 0}, {2, false, true, 0}, {1, false, true, 1}, {1, true, true, 0},
		{50, false, false, 0}, // a neighbour may ignore echoes
	} {
		if got := run(w, step.ticks, step.first, step.second); got != step.want {
			t.Errorf("step %d: link %d", i, got)
		}
	}
	run(w, 1, true, true)
	w.SetUsable(0, false)
	w.SetUsable(0, true)
	if before, after := run(w, 0), run(w, 1, true, true); before != 1 || after != 0 {
		t.Errorf("a link that returns: %d, then %d", before, after)
	}
}

func TestSilenceCountsFromTheDoubt(t *testing.T) {
	w := New(1)
	w.SetUsable(0, true)
	run(w, 50, false)
	w.Doubt()
	if run(w, silent-1, false); w.Silent() {
		t.Error("silent too soon")
	}
	if run(w, 100, true); w.Silent() {
		t.Error("silent though it answers")
	}
	if run(w, pause+silent, false); !w.Silent() {
		t.Error("never silent")
	}
}
