package scrape

import (
	"testing"

	"github.com/prometheus/client_golang/prometheus"
)

func TestALabelThatIsNotTextCostsOnlyItsOwnMetric(t *testing.T) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		up := Scrape{Prefix: "nira_", Out: out}.Gauge("up", "Whether it is.", "interface")
		up(Bool(false), "eth\xff")
		up(Bool(true), "eth0")
	}))
	got, err := registry.Gather()
	if err != nil || len(got) != 1 || got[0].GetName() != "nira_up" || len(got[0].GetMetric()) != 1 || got[0].GetMetric()[0].GetGauge().GetValue() != 1 {
		t.Errorf("got %v, %v", got, err)
	}
}
