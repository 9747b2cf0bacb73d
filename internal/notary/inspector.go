package notary

import (
	"context"
	"crypto/sha256"
	"fmt"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/trust"
	"github.com/nira/nira/tipp"
)

// One sender's signatures are checked at so many a second, which is about 3% of a core. The
// burst holds the largest first word that TIPP allows. A bad one counts as several.
const signatureRate, signatureBurst, forgeryCost = 500, 6000, 10

// NewBudget returns one for a sender, to be kept from session to session.
func NewBudget() *rate.Limiter { return rate.NewLimiter(signatureRate, signatureBurst) }

// Sender is the other end of a session.
type Sender struct {
	// To is our own name.
	Name, To addressing.Domain
	Role     tipp.Relationship
	// Certified means that it must prove its name, and sign. Otherwise its key is what it is known by, and what
	// cannot be checked is taken as unverified.
	Certified bool
	Key       keys.Public
	Binding   [sha256.Size]byte
	// Budget may be nil, for no limit.
	Budget *rate.Limiter
	// Admit, if it is set, may refuse a session by its certificate, which is nil for none.
	Admit func(*trust.Certificate) error
	// Deliver gets each message, less what is rejected. End gets the reason that the session must end.
	Deliver func(tipp.Message)
	End     func(error)
}

// Inspector checks one session. It works in its caller's goroutine, so no sender delays another.
type Inspector struct {
	Sender
	checker *Checker
	ctx     context.Context

	clock     atomic.Pointer[reading]
	verdict   atomic.Pointer[verdict]
	reviewing atomic.Bool // a review is waiting to start

	mu    sync.Mutex // keeps deliveries in order
	hello tipp.Hello
	// The last message of each kind that stays in force, and what was delivered of it.
	addresses, transits kept
	greeted             verdict
}

type kept struct {
	received, delivered tipp.Message
	verdict
}

// verdict is what could change a judgement.
type verdict struct {
	roots *trust.Roots
	// until is when the first thing that was accepted expires. A global chain is in its time until timelyUntil.
	until, timelyUntil time.Time
	untimely           bool
}

// reading is the sender's clock, and when it came by a clock that never jumps.
type reading struct{ clock, at time.Time }

// Open starts to check a session, until Close. The context ends any wait for the budget.
func (c *Checker) Open(ctx context.Context, s Sender) *Inspector {
	i := &Inspector{Sender: s, checker: c, ctx: ctx}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.open[i] = true
	return i
}

// Close ends the reviews.
func (i *Inspector) Close() {
	i.checker.mu.Lock()
	defer i.checker.mu.Unlock()
	delete(i.checker.open, i)
}

// label is the sender's name in counts and in storage. A host's border may call itself anything.
func (i *Inspector) label() addressing.Domain {
	if i.Role == tipp.Border {
		return addressing.Domain(tipp.Border)
	}
	return i.Name
}

// Take checks a message, and delivers what stands of it. An error, which only a hello gives, must end the session.
func (i *Inspector) Take(m tipp.Message) error {
	i.mu.Lock()
	defer i.mu.Unlock()
	defer i.publish()
	switch m := m.(type) {
	case tipp.Hello:
		if !m.Clock.IsZero() {
			i.clock.Store(&reading{m.Clock, time.Now()})
		}
		i.hello = m
		err := i.greet()
		i.watchClock(i.checker.now())
		return err
	case tipp.Offer, tipp.Assignment, tipp.Notice:
		i.addresses.received = m
		i.judge(&i.addresses, true)
	case tipp.Transits:
		i.transits.received = m
		i.judge(&i.transits, true)
	case tipp.Topology:
		h := i.hear()
		m = h.records(m)
		h.report()
		i.Deliver(m)
	default:
		i.Deliver(m)
	}
	return nil
}

func (i *Inspector) judge(k *kept, fresh bool) {
	h := i.hear()
	m := h.message(k.received)
	if k.verdict = h.verdict; fresh || !reflect.DeepEqual(m, k.delivered) {
		k.delivered = m
		h.report()
		i.Deliver(m)
	}
}

func (i *Inspector) publish() {
	v := i.greeted
	for _, k := range []*kept{&i.addresses, &i.transits} {
		if k.received != nil {
			v.include(k.until, k.untimely)
			if k.roots != v.roots {
				v.untimely = true // which has it reviewed
			}
		}
	}
	v.timelyUntil = i.addresses.timelyUntil
	i.verdict.Store(&v)
}

func (i *Inspector) review() {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.reviewing.Store(false)
	defer i.publish()
	if err := i.greet(); err != nil {
		i.End(err)
		return
	}
	for _, k := range []*kept{&i.addresses, &i.transits} {
		if k.received != nil {
			i.judge(k, false)
		}
	}
}

// greet checks the hello. An expired certificate still serves a neighbour that we have met
// before, if that may be the fault of a clock.
func (i *Inspector) greet() error {
	h := i.hear()
	h.tolerant = true
	var certificate *trust.Certificate
	var until time.Time
	e, err := ofOne(i.hello.Proof, session(i.Name, i.Binding)), trust.UnknownRoot.Because("no roots are configured")
	if h.examiner.roots != nil {
		until, err = h.examine(e)
	}
	switch fault := trust.FaultOf(err); {
	case err == nil, fault == trust.Expired && i.disagrees(h.now) && i.checker.Proved(i.label()) == i.Key:
		certificate = e.signer
		i.checker.marks.setKey(i.label().Fold(), i.Key)
		h.include(until, err != nil)
	case i.Certified && fault == trust.Unsigned:
		return fmt.Errorf("%s shows no certificate; have it configure one, or pin its key", i.Name)
	case i.Certified || fault == trust.Forged || fault == trust.Revoked:
		i.checker.Reject(i.label(), "a session", err)
		return fmt.Errorf("%s has not proved its name: %w", i.Name, err)
	}
	if i.greeted = h.verdict; i.Admit != nil {
		return i.Admit(certificate)
	}
	return nil
}

// skew is how far the sender's clock is ahead of ours.
func (i *Inspector) skew(now time.Time) time.Duration {
	if r := i.clock.Load(); r != nil {
		return r.clock.Add(time.Since(r.at)).Sub(now)
	}
	return 0
}

func (i *Inspector) disagrees(now time.Time) bool { return i.skew(now).Abs() > MaxSkew }

func (i *Inspector) watchClock(now time.Time) {
	topic := "clock of " + string(i.label())
	if skew := i.skew(now); skew.Abs() > MaxSkew {
		way := "behind"
		if skew > 0 {
			way = "ahead of"
		}
		i.checker.Warn(topic, fmt.Sprintf("the clock of %s is %s %s this one; set whichever is wrong, or routes may show as unverified",
			i.Name, skew.Abs().Round(time.Minute), way))
	} else {
		i.checker.WarnFor(topic, "", 0)
	}
}
