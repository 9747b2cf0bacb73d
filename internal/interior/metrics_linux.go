package interior

import "github.com/prometheus/client_golang/prometheus"

// Describe says nothing, which leaves the Router unchecked as a collector.
func (*Router) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (r *Router) Collect(out chan<- prometheus.Metric) {
	family := func(kind prometheus.ValueType, name, help string, labels ...string) func(float64, ...string) {
		description := prometheus.NewDesc("nira_interior_"+name, help, labels, nil)
		return func(value float64, labels ...string) {
			if m, err := prometheus.NewConstMetric(description, kind, value, labels...); err == nil { // an interface's name need not be UTF-8
				out <- m
			}
		}
	}
	const gauge = prometheus.GaugeValue
	s, one := r.Status(), map[bool]float64{true: 1}
	family(gauge, "ready", "Whether the router has synchronised.")(one[s.Ready])
	family(gauge, "links", "Directions of links that both ends confirm.")(float64(len(s.Links)))
	family(gauge, "configuration_serial", "That of the operator's configuration.")(float64(s.Configuration))
	reachable := family(gauge, "router_reachable", "Whether there is a path to the router, and back.", "router")
	used := family(gauge, "buffer_used_ratio", "How full the router's buffer is. Its own items may fill half.", "router")
	for _, router := range s.Routers {
		if !router.Network {
			reachable(one[router.Reachable], router.Name)
			used(float64(router.Buffered)/float64(max(1, router.Buffer)), router.Name)
		}
	}
	adjacencies := family(gauge, "adjacencies", "Routers on the interface, by their state.", "interface", "state")
	for _, i := range s.Interfaces {
		counts := map[string]float64{"up": 0}
		for _, a := range i.Adjacencies {
			counts[a.State]++
		}
		for state, count := range counts {
			adjacencies(count, i.Name, state)
		}
	}
	rejected := family(prometheus.CounterValue, "rejected_total", "Advertisements and beacons that were refused.", "from", "reason")
	for _, count := range s.Rejected {
		rejected(float64(count.Count), count.From, count.Reason)
	}
}
