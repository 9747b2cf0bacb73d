package interior

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/nira/nira/internal/scrape"
)

// Describe says nothing, which leaves the Router unchecked as a collector.
func (*Router) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (r *Router) Collect(out chan<- prometheus.Metric) {
	s, family := r.Status(), scrape.Scrape{Prefix: "nira_interior_", Out: out}
	family.Gauge("ready", "Whether the router has synchronised.")(scrape.Bool(s.Ready))
	family.Gauge("links", "Directions of links that both ends confirm.")(float64(len(s.Links)))
	family.Gauge("configuration_serial", "That of the operator's configuration.")(float64(s.Configuration))
	reachable := family.Gauge("router_reachable", "Whether there is a path to the router, and back.", "router")
	used := family.Gauge("buffer_used_ratio", "How full the router's buffer is. Its own items may fill half.", "router")
	for _, router := range s.Routers {
		if !router.Network {
			reachable(scrape.Bool(router.Reachable), router.Name)
			used(float64(router.Buffered)/float64(max(1, router.Buffer)), router.Name)
		}
	}
	adjacencies := family.Gauge("adjacencies", "Routers on the interface, by their state.", "interface", "state")
	for _, i := range s.Interfaces {
		counts := map[string]float64{"up": 0}
		for _, a := range i.Adjacencies {
			counts[a.State]++
		}
		for state, count := range counts {
			adjacencies(count, i.Name, state)
		}
	}
	rejected := family.Counter("rejected_total", "Advertisements and beacons that were refused.", "from", "reason")
	for _, count := range s.Rejected {
		rejected(float64(count.Count), count.From, count.Reason)
	}
}
