package server

import (
	"cmp"

	"github.com/miekg/dns"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/nira/nira/internal/scrape"
)

type metrics struct {
	replies *prometheus.CounterVec
	// answered is the part of replies that the fast path can give.
	answered          [dns.RcodeYXDomain + 1]prometheus.Counter
	limited, unsigned prometheus.Counter
}

func (m *metrics) replied(opcode, rcode int) {
	m.replies.WithLabelValues(cmp.Or(dns.OpcodeToString[opcode], "other"), dns.RcodeToString[rcode]).Inc()
}

func (s *server) addMetrics() {
	m := &s.metrics
	m.replies = s.api.Counter("nira_nrls_replies_total", "Replies, by operation and response code.", "opcode", "rcode")
	for rcode := range m.answered {
		m.answered[rcode] = m.replies.WithLabelValues(dns.OpcodeToString[dns.OpcodeQuery], dns.RcodeToString[rcode])
	}
	m.limited = s.api.Counter("nira_nrls_limited_total", "Replies that the rate limit dropped or truncated.").WithLabelValues()
	m.unsigned = s.api.Counter("nira_nrls_signing_limited_total", "Queries that were turned away, since too many others needed a new signature.").WithLabelValues()
	s.api.Collect(prometheus.NewCounterFunc(prometheus.CounterOpts{Name: "nira_nrls_signatures_total", Help: "Signatures that were made."}, func() float64 {
		return float64(s.signing.cache.Made())
	}))
	s.api.Collect(prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		family := scrape.Scrape{Prefix: "nira_nrls_zone_", Out: out}
		serial, names := family.Gauge("serial", "The serial number.", "zone"), family.Gauge("names", "Names that exist.", "zone")
		healthy := family.Gauge("healthy", "1, or 0 if it has a problem.", "zone")
		for _, z := range s.zones().Zones {
			serial(float64(z.Serial), z.Name)
			names(float64(z.Names), z.Name)
			healthy(scrape.Bool(z.Problem == ""), z.Name)
		}
	}))
}
