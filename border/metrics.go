package border

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/scrape"
	"github.com/nira/nira/tipp"
)

// metrics are worked out when they are read.
type metrics struct{ *router }

// Describe says nothing, which leaves the collector unchecked.
func (metrics) Describe(chan<- *prometheus.Desc) {}

func (m metrics) Collect(out chan<- prometheus.Metric) {
	family := scrape.Scrape{Prefix: "nira_border_", Out: out}
	var s api.Status
	var ready bool
	if m.loop.Call(func() { s, ready = m.status(), len(m.lacks()) == 0 }) != nil {
		return
	}
	family.Gauge("healthy", "Whether /health passes.")(scrape.Bool(len(m.ailments()) == 0))
	family.Gauge("ready", "Whether /ready passes.")(scrape.Bool(ready))
	up, troubled := family.Gauge("neighbour_up", "Whether the link carries packets.", "neighbour", "relationship"),
		family.Gauge("neighbour_troubled", "Whether the status gives a reason, such as a restart or a failed spare link.", "neighbour", "relationship")
	draining, customers := family.Gauge("neighbour_draining", "Whether hosts are asked to leave the link.", "neighbour", "relationship"), 0
	for _, n := range s.Neighbours {
		up(scrape.Bool(n.State == tipp.Up), string(n.Name), n.Relationship)
		troubled(scrape.Bool(n.Reason != ""), string(n.Name), n.Relationship)
		draining(scrape.Bool(n.Draining), string(n.Name), n.Relationship)
		customers += int(scrape.Bool(n.Slot > 0))
	}
	cfg := m.running.Load()
	family.Gauge("free_slots", "How many more customers there is room for.")(float64(int(1)<<cfg.SlotBits - 1 - customers))
	family.Gauge("hosts", "Agents that are subscribed.")(float64(len(s.Hosts)))
	announced, aggregated := 0, 0.0
	for _, a := range s.Announcements {
		announced, aggregated = announced+a.Entries, aggregated+scrape.Bool(a.Outcome == exposure.Aggregated)
	}
	family.Gauge("announced_entries", "Entries of the announcements in force.")(float64(announced))
	family.Gauge("aggregated_announcements", "Those that a quota has cut down.")(aggregated)
	family.Gauge("xdp_fallbacks", "Reasons for which the kernel forwards in place of XDP.")(float64(len(s.Fallbacks)))
	family.Gauge("xdp", "Whether XDP forwards.")(scrape.Bool(s.Forwarding == string(config.XDP)))
	entries := family.Gauge("table_entries", "Entries in each table.", "table")
	for name, table := range map[string][]api.Entry{"uphill": s.Tables.Uphill, "downhill": s.Tables.Downhill, "bridge": s.Tables.Bridge, "routing": s.Tables.Routing} {
		entries(float64(len(table)), name)
	}
	if drops, byXDP, err := m.kernel.Totals(); err == nil {
		family.Counter("xdp_packets_total", "Packets that XDP has forwarded.")(float64(byXDP))
		dropped := family.Counter("dropped_packets_total", "Packets that the filter has dropped.", "reason")
		for reason, packets := range drops {
			dropped(float64(packets), reason)
		}
	}
	rate := family.Gauge("link_rate_bytes", "What a shared link can send in a second.", "interface")
	queue := []string{"interface", "kind", "name"}
	assured := family.Gauge("share_assured_bytes", "What a queue gets in a second while all are sending.", queue...)
	sent := family.Counter("share_sent_bytes_total", "Bytes that a queue has sent. The kind domain includes host, border and rest.", queue...)
	lost := family.Counter("share_dropped_packets_total", "Packets that a queue had no room for.", queue...)
	waiting := family.Gauge("share_waiting_bytes", "Bytes in a queue.", queue...)
	for _, l := range m.shares.Read() {
		rate(float64(l.Rate/8), l.Interface)
		for _, q := range l.Queues {
			labels := []string{l.Interface, q.Kind, q.Name}
			if q.Block != 0 { // hosts choose their own names, which need not differ
				labels[2] = strconv.Itoa(int(q.Block))
			} else if q.Assured > 0 {
				assured(float64(q.Assured/8), labels...)
			}
			sent(float64(q.Bytes), labels...)
			lost(float64(q.Dropped), labels...)
			waiting(float64(q.Waiting), labels...)
		}
	}
	packets := family.Counter("customer_packets_total", "Packets forwarded from a customer, or to it.", "customer", "chain", "direction")
	bytes := family.Counter("customer_bytes_total", "Their bytes.", "customer", "chain", "direction")
	counters, _ := m.ledger.Counters() // the last readings serve
	for _, c := range counters {
		packets(float64(c.SentPackets), string(c.Customer), c.Chain, "sent")
		packets(float64(c.ReceivedPackets), string(c.Customer), c.Chain, "received")
		bytes(float64(c.SentBytes), string(c.Customer), c.Chain, "sent")
		bytes(float64(c.ReceivedBytes), string(c.Customer), c.Chain, "received")
	}
}
