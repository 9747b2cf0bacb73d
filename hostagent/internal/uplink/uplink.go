// Package uplink keeps a host subscribed to the border on its LAN.
package uplink

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/notary"
	"github.com/nira/nira/internal/transport"
	"github.com/nira/nira/tipp"
)

const firstRetry, lastRetry = 50 * time.Millisecond, 5 * time.Second

// maxFailed is how many of the borders that gave no session are remembered.
const maxFailed = 16

// View is what a border has told a host.
type View struct {
	Domain addressing.Domain
	Border netip.Addr // link-local, without its zone
	tipp.Subscriber
	// Announce never waits.
	Announce func(exposure.Message)
}

// Uplink is a host's way to its border.
type Uplink struct {
	Endpoint  *transport.Endpoint
	Host      addressing.Domain
	Interface string
	// Key, if set, is the only border to believe.
	Key keys.Public
	// Name, if set, is what the border must prove by its certificate.
	Name    addressing.Domain
	Checker *notary.Checker
	// Changed gets each view, and Lost the reason that a session ended.
	Changed func(View)
	Lost    func(error)
	// Answered gets the receipts for announcements.
	Answered func(exposure.Message)
}

// Run subscribes, and does so again after each loss, until the context ends.
func (u Uplink) Run(ctx context.Context) {
	budget := notary.NewBudget()
	var failed []netip.AddrPort // the latest last
	for wait := firstRetry; ; wait = min(2*wait, lastRetry) {
		var served time.Duration
		border, err := u.Endpoint.Discover(ctx, u.Interface, failed)
		if err == nil {
			served, err = u.session(ctx, border, budget)
		}
		if ctx.Err() != nil {
			return
		}
		failed = append(slices.DeleteFunc(failed[max(0, len(failed)-maxFailed):], func(a netip.AddrPort) bool { return a == border }), border)
		if u.Lost(err); served > time.Second {
			wait, failed = firstRetry, nil
		}
		loop.Sleep(ctx, wait)
	}
}

// session returns how long the border served us, and why it no longer does.
func (u Uplink) session(ctx context.Context, border netip.AddrPort, budget *rate.Limiter) (time.Duration, error) {
	conn, err := u.Endpoint.Dial(ctx, border)
	if err != nil {
		return 0, fmt.Errorf("connecting to the border at %s: %w", border, err)
	}
	defer context.AfterFunc(ctx, func() { conn.Close(errors.New("the agent is stopping")) })()
	start := time.Now()
	err = u.listen(conn, budget)
	conn.Close(err)
	return time.Since(start), err
}

func (u Uplink) listen(conn *transport.Conn, budget *rate.Limiter) error {
	if !u.Key.IsZero() && conn.Key != u.Key {
		return fmt.Errorf("wrong key: the border at %s has %s; if that is right, correct border_key", conn.Remote.Addr(), conn.Key)
	}
	ours := tipp.Hello{From: u.Host, To: u.Name, Role: tipp.Host}
	conn.Send(ours)
	theirs, err := conn.Hello(ours)
	if err != nil {
		return err
	}
	view := View{Domain: theirs.From, Border: conn.Remote.Addr().WithZone("")}
	view.Announce = func(m exposure.Message) { conn.SendLater(func() tipp.Message { return m.Encode() }) }
	inspector := u.Checker.Open(conn.Context(), notary.Sender{
		Name: theirs.From, Role: tipp.Border, Certified: u.Name != "", Key: conn.Key, Binding: conn.Binding(), Budget: budget, End: conn.Close,
		Deliver: func(m tipp.Message) {
			if s, ok := m.(tipp.Services); ok {
				u.hear(conn, s)
			} else if err := view.Receive(m); err != nil {
				conn.Close(err)
			} else if view.Assignment.Block != 0 && conn.Context().Err() == nil {
				u.Changed(view)
			}
		},
	})
	defer inspector.Close()
	for m := tipp.Message(theirs); err == nil; {
		if err = inspector.Take(m); err == nil {
			m, err = conn.Receive()
		}
	}
	return err
}

func (u Uplink) hear(conn *transport.Conn, s tipp.Services) {
	if m, err := exposure.Decode(s, tipp.Border); err != nil {
		conn.Close(err)
	} else {
		u.Answered(m)
	}
}
