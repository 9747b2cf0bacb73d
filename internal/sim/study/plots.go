package study

import (
	"fmt"
	"slices"

	"github.com/nira/nira/internal/sim/plot"
)

// Plots returns the paper's figures 7 to 12, by file name.
func (r Report) Plots() map[string]plot.Chart {
	state := func(title string, pick func(Figures) Spread) plot.Chart {
		c := plot.Chart{Title: title + " of each domain", X: plot.Axis{Label: title, Log: true}, Y: plot.Axis{Label: "Share of domains with no more"}, Steps: true}
		if r.Budget != All.String() {
			c.Series = append(c.Series, plot.Cumulative("budget: "+r.Budget, pick(r.Figures).sorted))
		}
		c.Series = append(c.Series, plot.Cumulative("every chain", pick(r.EveryChain).sorted))
		return c
	}
	charts := map[string]plot.Chart{
		"global-prefixes.svg":    state("Global prefixes", func(f Figures) Spread { return f.GlobalPrefixes }),
		"prefixes.svg":           state("Prefixes", func(f Figures) Spread { return f.AllPrefixes }),
		"link-records.svg":       state("Link records", func(f Figures) Spread { return f.LinkRecords }),
		"forwarding-entries.svg": state("Forwarding entries", func(f Figures) Spread { return f.ForwardingEntries }),
		"set-up.svg":             setUpChart(r.SetUp),
	}
	if f := r.Failures; f != nil {
		charts["convergence.svg"] = plot.Chart{
			Title: "Convergence after a link fails", X: plot.Axis{Label: "Time to the last message, ms"}, Y: plot.Axis{Label: "Share of failures within it"}, Steps: true,
			Series: []plot.Series{plot.Cumulative("budget: "+r.Budget, slices.Sorted(slices.Values(f.Convergence.times)))},
		}
		charts["messages.svg"] = overheadChart(f.Overhead)
	}
	return charts
}

func overheadChart(all []Overhead) plot.Chart {
	c := plot.Chart{Title: "Messages on a link for each failure", X: plot.Axis{Label: "Sampled topology"}, Y: plot.Axis{Label: "Messages"}}
	for _, o := range all {
		mean, busiest := plot.Series{Name: fmt.Sprintf("mean, %g%% down", 100*o.Rate)}, plot.Series{Name: fmt.Sprintf("busiest, %g%% down", 100*o.Rate)}
		for i, run := range o.runs {
			mean.Points = append(mean.Points, plot.Point{X: float64(i + 1), Y: run.PerLink})
			busiest.Points = append(busiest.Points, plot.Point{X: float64(i + 1), Y: run.Busiest})
		}
		c.Series = append(c.Series, mean, busiest)
	}
	return c
}

func setUpChart(all []SetUp) plot.Chart {
	const rarest = 1e-6
	c := plot.Chart{
		Title: "Connection set-up, by the share of failures that routers report",
		X:     plot.Axis{Label: "Time, ms", Log: true}, Y: plot.Axis{Label: "Share of connections that take longer", Log: true}, Steps: true,
	}
	for _, s := range all {
		series := plot.Series{Name: fmt.Sprintf("%s, %g%%", s.Rule, 100*s.Reported)}
		for i, longer := 0, 1.0; i < len(s.chances) && longer > rarest; i++ {
			ms := float64(s.chances[i].time.Milliseconds())
			if i == 0 {
				series.Points = []plot.Point{{X: ms, Y: 1}}
			}
			longer -= s.chances[i].share
			series.Points = append(series.Points, plot.Point{X: ms, Y: max(longer, rarest)})
		}
		if s.Rule == "paper" || s.Reported == 0.1 { // nira's others lie just below
			c.Series = append(c.Series, series)
		}
	}
	return c
}
