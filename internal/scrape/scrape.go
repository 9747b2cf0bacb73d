// Package scrape gives Prometheus the metrics that are worked out when they are read.
package scrape

import "github.com/prometheus/client_golang/prometheus"

// Scrape is one reading of a collector.
type Scrape struct {
	// Prefix starts the name of each family.
	Prefix string
	Out    chan<- prometheus.Metric
}

// Family gives one metric, by the values of its labels. It leaves out one with
// a value that is not UTF-8, as the name of an interface may be.
type Family func(value float64, labels ...string)

// Gauge describes a family of gauges, by the names of their labels.
func (s Scrape) Gauge(name, help string, labels ...string) Family {
	return s.family(prometheus.GaugeValue, name, help, labels)
}

// Counter is Gauge for values that only rise.
func (s Scrape) Counter(name, help string, labels ...string) Family {
	return s.family(prometheus.CounterValue, name, help, labels)
}

func (s Scrape) family(kind prometheus.ValueType, name, help string, labels []string) Family {
	description := prometheus.NewDesc(s.Prefix+name, help, labels, nil)
	return func(value float64, labels ...string) {
		if m, err := prometheus.NewConstMetric(description, kind, value, labels...); err == nil {
			s.Out <- m
		}
	}
}

// Bool returns 1 for true, and 0 for false.
func Bool(set bool) float64 {
	if set {
		return 1
	}
	return 0
}
