package notary

import (
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/trust"
	"github.com/nira/nira/tipp"
)

// Checker is what the inspectors of one node share. It is safe for concurrent use.
type Checker struct {
	*Tally
	// Accepted, if it is set before any session, gets each genuine statement and who sent it.
	Accepted func(addressing.Domain, trust.Statement)

	now   func() time.Time
	roots atomic.Pointer[trust.Roots]
	marks *marks
	mu    sync.Mutex
	open  map[*Inspector]bool
}

// NewChecker returns one that checks nothing until it has roots. The saver may be nil.
func NewChecker(now func() time.Time, saver *store.Saver, log *slog.Logger) (*Checker, error) {
	marks, err := loadMarks(saver, now())
	return &Checker{Tally: newTally(log), now: now, marks: marks, open: map[*Inspector]bool{}}, err
}

// SetRoots reports whether they differ from the last. Follow it with Review.
func (c *Checker) SetRoots(roots *trust.Roots) bool {
	old := c.roots.Load()
	if old == roots || old != nil && roots != nil && slices.Equal(old.PEM(), roots.PEM()) {
		return false
	}
	c.roots.Store(roots)
	return true
}

// Roots may return nil.
func (c *Checker) Roots() *trust.Roots { return c.roots.Load() }

func (c *Checker) inspectors() []*Inspector {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Keys(c.open))
}

// Review has each session that needs it judge again what it has accepted or refused, by the
// present time and roots. It does not wait for them.
func (c *Checker) Review() { c.review(false) }

// ReviewAll is Review after a change to whom the node admits.
func (c *Checker) ReviewAll() { c.review(true) }

func (c *Checker) review(all bool) {
	now, roots := c.now(), c.roots.Load()
	for _, i := range c.inspectors() {
		i.watchClock(now)
		v := i.verdict.Load()
		if v != nil && (all || v.roots != roots || v.untimely || deadline.Due(v.until, now)) && i.reviewing.CompareAndSwap(false, true) {
			go i.review()
		}
	}
}

// timely reports whether another sender gives us a global chain that is in its time.
func (c *Checker) timely(but *Inspector, now time.Time) bool {
	return slices.ContainsFunc(c.inspectors(), func(i *Inspector) bool {
		v := i.verdict.Load()
		return i != but && v != nil && v.timelyUntil.After(now)
	})
}

// Segment is a chain of a host's LAN. If it passes through a transit, At offers that, and
// Host is the chain, itself verified, on which the host is reached from there.
type Segment struct {
	tipp.Chain
	At   addressing.Domain
	Host tipp.Chain
}

// Verify returns until when a segment, which must be valid, is proved from its root.
func (c *Checker) Verify(s Segment) (until time.Time, err error) {
	x := examiner{roots: c.roots.Load(), now: c.now()}
	if x.roots == nil {
		return until, trust.UnknownRoot.Because("no roots are configured")
	} else if s.At == "" {
		return x.examine(ofLAN(s.Chain))
	}
	at := s.Path.Index(s.At)
	if at < 0 || at == len(s.Path)-1 || !continues(s.Chain, at+1, s.Host) {
		return until, trust.Unsigned.Because("the way on from %s is not a verified chain of the host", s.At)
	}
	return x.examine(ofTransit(s.Chain, at))
}

// continues reports whether a chain, from the domain at an index, is the end of another.
func continues(c tipp.Chain, from int, own tipp.Chain) bool {
	start := len(own.Path) - len(c.Path[from:])
	if start < 0 || !own.Path[start:].Equal(c.Path[from:]) || !slices.Equal(own.Hops[start].Tags, c.Hops[from].Tags) || own.Hops[start].Risk != c.Hops[from].Risk {
		return false
	}
	return slices.EqualFunc(own.Hops[start+1:], c.Hops[from+1:], func(a, b tipp.Hop) bool {
		return a.Cost == b.Cost && a.Risk == b.Risk && slices.Equal(a.Tags, b.Tags) && slices.Equal(a.LinkTags, b.LinkTags)
	})
}
