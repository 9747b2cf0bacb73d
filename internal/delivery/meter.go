// Package delivery judges a route by its data. The sender asks the receiver how much of
// each flow has come, and tells loss that the route causes from loss that its own load
// does. What programs answer plays no part. It does no I/O and reads no clock.
package delivery

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nira/nira/internal/deadline"
)

const (
	// Period is the least time between two queries, and doubtPeriod that while there is a doubt.
	Period, doubtPeriod = 100 * time.Millisecond, 40 * time.Millisecond
	// Fewer than worthAsking packets wait up to slowPeriod for a query.
	worthAsking, slowPeriod = 4, time.Second
	// A query is missed after two round trips and a margin. So many missed in a row send
	// one by other routes, and mean that the peer's agent is not there.
	margin, detourAfter, absentAfter = 20 * time.Millisecond, 2, 12
	// With more detours than this unanswered, every route was down. A route could pretend so, and is excused once in forgetAfter.
	outageAfter = 3
	// maxOpen queries may await their reports: those of a round trip of over a second.
	maxOpen = 32
	// A report that was held for longer than prompt has counted many packets from after its query.
	prompt = 10 * time.Millisecond
	// A queue that has just overflowed is soon empty. It explains loss for afterCongestion, and is expected back for spell.
	afterCongestion, spell = 600 * time.Millisecond, 3 * time.Second
)

// Meter follows what one channel sends. Call Restart first. It is not safe for concurrent use.
type Meter struct {
	ledger
	stalls stalls

	readAt  time.Time
	askedAt time.Time
	period  time.Duration

	serial      uint32
	reportedAt  time.Time
	excusedAt   time.Time
	late        bool          // the last report was not prompt
	rtt         time.Duration // the least, which has no queue in it
	delay       time.Duration // of the last query that the route carried
	queue       time.Duration // the longest wait in this spell of congestion
	congestedAt time.Time
}

// ledger is what a Meter has counted and asked. It begins again on another route, and after an outage on the same one.
type ledger struct {
	accounts map[Flow]*account
	judge

	restarted bool // the next reading has flows that began before it
	moving    bool // the counts may have changed since the last reading

	open     []question // the oldest first
	canaries canaries
	detours  int // since the last report
}

func newLedger() ledger { return ledger{restarted: true, moving: true} }

// question is a query, and what had been sent by then.
type question struct {
	Query
	at       time.Time
	accounts []*account
	sent     []Count
}

// Restart says that packets now take another route, or that the peer has begun to count again.
func (m *Meter) Restart() { *m = Meter{ledger: newLedger(), stalls: m.stalls, serial: m.serial} }

// Sent reports that packets have gone.
func (m *Meter) Sent(now time.Time) {
	// One period's packets are worth a query. But a rare retry is asked about before the route can change.
	if !m.moving && now.Sub(m.readAt) > m.period && len(m.stalls) == 0 {
		m.readAt = now
	}
	m.moving = true
}

// Hasten has the next reading ask, however few packets have gone.
func (m *Meter) Hasten() { m.askedAt, m.moving = time.Time{}, true }

// Doubtful reports whether loss has been seen, and is neither proved nor explained.
func (m *Meter) Doubtful() bool {
	for _, a := range m.accounts {
		if m.doubts(a) {
			return true
		}
	}
	return m.sums[Flow{}].score > 0
}

// testing reports whether queries are to be sent as evidence of their own.
func (m *Meter) testing(now time.Time) bool {
	return m.sums[Flow{}].score > 0 && now.Sub(m.reportedAt) < slowPeriod
}

// Queue returns how long packets may wait behind our own, or 0 unless those have lately congested the route.
func (m *Meter) Queue(now time.Time) time.Duration {
	if now.Sub(m.congestedAt) > spell {
		return 0
	}
	return m.queue
}

// missed counts the queries that should have been answered by a time.
func (m *Meter) missed(by time.Time) int {
	n, _ := slices.BinarySearchFunc(m.open, by.Add(-2*m.rtt-m.delay-margin), func(q question, t time.Time) int { return q.at.Compare(t) })
	return n
}

// Deadline returns when Read is next due, or zero.
func (m *Meter) Deadline() time.Time {
	if m.restarted {
		return time.Unix(0, 1)
	}
	soon, absent := m.readAt.Add(doubtPeriod), m.missed(m.readAt) >= absentAfter
	switch {
	case absent && m.moving:
		return m.readAt.Add(slowPeriod)
	case absent && len(m.accounts) > 0:
		return m.readAt.Add(forgetAfter)
	case m.missed(soon) > 0 || m.moving && m.period == doubtPeriod || m.testing(soon):
		return soon
	case m.moving || len(m.open) > 0:
		return m.readAt.Add(m.period)
	}
	for _, a := range m.accounts {
		if a.sent != a.asked {
			return m.askedAt.Add(slowPeriod)
		}
	}
	if len(m.accounts) > 0 { // to forget them
		return m.readAt.Add(forgetAfter)
	}
	return time.Time{}
}

// Read takes the counts of what has been sent, and returns the queries to send at once. The route's
// round trip is as probes have it. The next Read is a period away, unless there is a doubt.
func (m *Meter) Read(now time.Time, sent Counts, rtt, period time.Duration) (queries []Query) {
	m.rtt = min(cmp.Or(m.rtt, rtt), rtt)
	baseline, missed := m.restarted, m.missed(now)
	m.update(sent)
	m.stalls.forget(now)
	if m.readAt, m.period = now, period; baseline || m.Doubtful() {
		m.period = doubtPeriod
	}
	if missed >= detourAfter && len(m.accounts) > 0 {
		// It is an old one, since a faster route would bring a new one ahead of its packets.
		again := m.open[missed-1].Query
		again.Detoured = true
		queries, m.detours = append(queries, again), m.detours+1
	}
	var due []*account
	var unasked uint64
	for _, a := range m.accounts {
		if a.sent != a.settled {
			due, unasked = append(due, a), unasked+a.sent.Packets-a.asked.Packets
		}
	}
	urgent := m.period == doubtPeriod || deadline.Due(m.askedAt.Add(slowPeriod), now)
	switch {
	case m.testing(now):
		queries = append(queries, slices.Repeat([]Query{m.ask(now, due)}, copiesOfATest)...)
		m.canaries = append(m.canaries[max(0, len(m.canaries)+1-maxOpen):], canary{serial: m.serial})
	case len(due) == 0 && missed > 0: // its flows are over
		m.open = nil
	case len(due) > 0 && (missed > 0 || unasked >= worthAsking || unasked > 0 && urgent):
		if queries = append(queries, m.ask(now, due)); missed > 0 || m.Doubtful() { // one copy may well be lost
			queries = append(queries, queries[len(queries)-1])
		}
	}
	return queries
}

func (m *Meter) update(sent Counts) {
	if m.accounts == nil {
		m.accounts = map[Flow]*account{}
	}
	maps.DeleteFunc(m.accounts, func(f Flow, a *account) bool { return sent[f].Packets < a.sent.Packets })
	m.moving = false
	for flow, count := range sent {
		a := m.accounts[flow]
		if a == nil {
			if a = (&account{Flow: flow}); m.restarted {
				a.ceiling = unknown()
			}
			m.accounts[flow] = a
		}
		m.moving = m.moving || count != a.sent
		a.read(count)
	}
	m.restarted = false
}

// ask takes the flows that are in doubt first, and the rest in turn.
func (m *Meter) ask(now time.Time, due []*account) Query {
	turn := map[*account]uint32{}
	for _, a := range due {
		if !m.doubts(a) {
			turn[a] = a.askedIn + 1
		}
	}
	slices.SortFunc(due, func(a, b *account) int { return cmp.Or(cmp.Compare(turn[a], turn[b]), a.compare(b.Flow)) })
	m.serial++
	q := question{Query: Query{Serial: m.serial, Queue: m.Queue(now)}, at: now, accounts: slices.Clone(due[:min(len(due), MaxFlows)])}
	for _, a := range q.accounts {
		a.asked, a.askedIn, q.Flows, q.sent = a.sent, m.serial, append(q.Flows, a.Flow), append(q.sent, a.sent)
	}
	m.open, m.askedAt = append(m.open[max(0, len(m.open)+1-maxOpen):], q), now
	return q.Query
}

// Take weighs a report.
func (m *Meter) Take(now time.Time, r Report) Verdict {
	var tests sample
	if r.Held > prompt || m.late { // a busy peer answers only the latest
		m.canaries = nil
	} else if !r.Detoured {
		tests = m.canaries.returned(r.Serial)
	}
	i := slices.IndexFunc(m.open, func(q question) bool { return q.Serial == r.Serial && len(q.Flows) == len(r.Heard) })
	if i < 0 {
		return Verdict{}
	}
	if m.detours > outageAfter && now.Sub(m.excusedAt) > forgetAfter {
		m.ledger, m.excusedAt = newLedger(), now
		return Verdict{}
	}
	q := m.open[i]
	if m.open = m.open[i+1:]; !r.Detoured {
		rtt := max(time.Microsecond, now.Sub(q.at)-r.Held)
		m.rtt = min(m.rtt, rtt)
		m.delay = rtt - m.rtt
	}
	samples, arrived, late := make([]sample, len(r.Heard)), 0.0, r.Detoured || r.Held > prompt
	var refused []Flow
	for i, a := range q.accounts {
		if r.Refused&(1<<i) != 0 { // its loss is no evidence
			a.ceiling, a.lacked, a.run, a.dry, refused = unknown(), nil, 0, 0, append(refused, a.Flow)
		}
		if a.reported || a.ceiling != unknown() {
			arrived += max(0, float64(r.Heard[i].Bytes)-float64(a.heard.Bytes))
		}
		samples[i] = a.settle(q.sent[i], r.Heard[i], r.Crowded, late)
	}
	// What we have in the queue is the rate at which our bytes leave it, times the wait.
	interval := min(max(now.Sub(m.reportedAt), prompt), slowPeriod)
	if m.reportedAt.IsZero() {
		interval = Period
	}
	under := conditions{
		congested: m.delay >= leastDelay && arrived*m.delay.Seconds()/interval.Seconds() >= leastQueued,
		detoured:  r.Detoured, flattered: late && !m.late,
	}
	if under.congested {
		m.queue, m.congestedAt = max(m.Queue(now)*15/16, m.delay), now
	}
	under.loaded = arrived >= leastQueued && now.Sub(m.congestedAt) < afterCongestion
	m.reportedAt, m.late, m.detours = now, late, 0
	v := m.weigh(now, q.accounts, samples, tests, under)
	for i, a := range q.accounts {
		if m.stalls.note(now, a, samples[i], !under.detoured && !under.congested && !under.loaded) && v.Starved == "" {
			v = Verdict{Starved: fmt.Sprint("it passes probes, and loses the retries of ", a.Flow)}
		}
	}
	if v.Refused = refused; m.Doubtful() {
		m.period = doubtPeriod
	}
	return v
}
