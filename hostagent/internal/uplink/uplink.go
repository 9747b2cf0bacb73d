// Package uplink keeps a host subscribed to the border on its LAN.
package uplink

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/transport"
	"github.com/nira/nira/tipp"
)

const firstRetry, lastRetry = 50 * time.Millisecond, 5 * time.Second

// View is what a border has told a host.
type View struct {
	Domain addressing.Domain
	Border netip.Addr // link-local, without its zone
	tipp.Subscriber
}

// Uplink is a host's way to its border.
type Uplink struct {
	Endpoint  *transport.Endpoint
	Host      addressing.Domain
	Interface string
	// Key, if set, is the only border to believe.
	Key keys.Public
	// Changed gets each view, and Lost the reason that a session ended.
	Changed func(View)
	Lost    func(error)
}

// Run subscribes, and does so again after each loss, until the context ends.
func (u Uplink) Run(ctx context.Context) {
	for wait := firstRetry; ; wait = min(2*wait, lastRetry) {
		served, err := u.session(ctx)
		if ctx.Err() != nil {
			return
		}
		if u.Lost(err); served > time.Second {
			wait = firstRetry
		}
		loop.Sleep(ctx, wait)
	}
}

// session returns how long the border served us, and why it no longer does.
func (u Uplink) session(ctx context.Context) (time.Duration, error) {
	border, err := u.Endpoint.Discover(ctx, u.Interface)
	if err != nil {
		return 0, err
	}
	conn, err := u.Endpoint.Dial(ctx, border)
	if err != nil {
		return 0, fmt.Errorf("connecting to the border at %s: %w", border, err)
	}
	defer context.AfterFunc(ctx, func() { conn.Close(errors.New("the agent is stopping")) })()
	start := time.Now()
	err = u.listen(conn)
	conn.Close(err)
	return time.Since(start), err
}

func (u Uplink) listen(conn *transport.Conn) error {
	if !u.Key.IsZero() && conn.Key != u.Key {
		return fmt.Errorf("wrong key: the border at %s has %s; if that is right, correct border_key", conn.Remote.Addr(), conn.Key)
	}
	ours := tipp.Hello{From: u.Host, Role: tipp.Host}
	conn.Send(ours)
	theirs, err := conn.Hello(ours)
	view := View{Domain: theirs.From, Border: conn.Remote.Addr().WithZone("")}
	for err == nil {
		var m tipp.Message
		if m, err = conn.Receive(); err == nil {
			err = view.Receive(m)
		}
		if err == nil && view.Assignment.Block != 0 {
			u.Changed(view)
		}
	}
	return err
}
