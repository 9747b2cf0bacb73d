package notary

import (
	"cmp"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/scrape"
	"github.com/nira/nira/internal/trust"
)

const (
	// One sender's rejections for one reason are logged so often, and a warning so often.
	rejectionPause, warningPause = 10 * time.Second, 10 * time.Minute
	// A warning shows for so long after its cause was last seen.
	warningTime = 30 * time.Second
)

// Tally counts what was rejected, and keeps the warnings. It is a collector of metrics.
type Tally struct {
	log      *slog.Logger
	mu       sync.Mutex
	rejected map[[2]string]*rejection
	warnings map[string]*warning
}

type rejection struct {
	api.Rejection
	logged time.Time
}

type warning struct {
	text          string
	until, logged time.Time
}

func newTally(log *slog.Logger) *Tally {
	return &Tally{log: log, rejected: map[[2]string]*rejection{}, warnings: map[string]*warning{}}
}

// Reject counts a statement. The senders must be few: no stranger may choose the name.
func (t *Tally) Reject(sender addressing.Domain, what string, why error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	key := [2]string{string(sender), string(trust.FaultOf(why))}
	r := t.rejected[key]
	if r == nil {
		r = &rejection{Rejection: api.Rejection{From: key[0], Reason: key[1]}}
		t.rejected[key] = r
	}
	if r.Count, r.Last = r.Count+1, what+": "+why.Error(); time.Since(r.logged) > rejectionPause {
		r.logged = time.Now()
		t.log.Warn("rejected a statement", "from", sender, "reason", r.Reason, "count", r.Count, "last", r.Last)
	}
}

// Warn shows a text for a while, in place of the last on the same topic.
func (t *Tally) Warn(topic, text string) { t.WarnFor(topic, text, warningTime) }

// WarnFor is Warn for a cause that will not be seen again. With no time, it ends the warning.
func (t *Tally) WarnFor(topic, text string, d time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if d == 0 {
		delete(t.warnings, topic)
		return
	}
	w := cmp.Or(t.warnings[topic], &warning{})
	if w.text, w.until, t.warnings[topic] = text, time.Now().Add(d), w; time.Since(w.logged) > warningPause {
		w.logged = time.Now()
		t.log.Warn(text)
	}
}

// Describe says nothing, which leaves the collector unchecked.
func (*Tally) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (t *Tally) Collect(out chan<- prometheus.Metric) {
	rejected, warnings := t.list()
	family := scrape.Scrape{Prefix: "nira_", Out: out}
	count, total := family.Counter("rejected_statements_total", "Statements that were not believed.", "from", "reason"), 0.0
	for _, r := range rejected {
		total += float64(r.Count)
		count(float64(r.Count), r.From, r.Reason)
	}
	// An alert needs a count that starts at zero, and not with its first rejection.
	family.Counter("trust_rejections_total", "Those of all senders and reasons.")(total)
	family.Gauge("trust_warnings", "Warnings about clocks and certificates.")(float64(len(warnings)))
}

func (t *Tally) list() (rejected []api.Rejection, warnings []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range t.rejected {
		rejected = append(rejected, r.Rejection)
	}
	for _, w := range t.warnings {
		if time.Now().Before(w.until) {
			warnings = append(warnings, w.text)
		}
	}
	slices.SortFunc(rejected, func(a, b api.Rejection) int {
		return cmp.Or(cmp.Compare(a.From, b.From), cmp.Compare(a.Reason, b.Reason))
	})
	slices.Sort(warnings)
	return rejected, warnings
}

// Status describes a node's trust. It is nil for one with no roots and nothing to say.
func (c *Checker) Status() *api.Trust {
	s := &api.Trust{Roots: addressing.Path{}}
	for _, root := range c.Roots().List() {
		s.Roots, s.Revoked = append(s.Roots, root.Name), s.Revoked+len(root.Revoked)
	}
	if s.Rejected, s.Warnings = c.list(); len(s.Roots)+len(s.Rejected)+len(s.Warnings) == 0 {
		return nil
	}
	return s
}
