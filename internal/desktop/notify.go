// Package desktop is what joins nira to a desktop session: notifications, and the browser.
package desktop

import (
	"cmp"
	"context"
	"fmt"
	"html"
	"log/slog"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/report"
	"github.com/nira/nira/tipp"
)

// The service, and its urgencies, as freedesktop.org specifies them.
const (
	service, servicePath      = "org.freedesktop.Notifications", "/org/freedesktop/Notifications"
	normal, critical     byte = 1, 2
)

// note is a notification.
type note struct {
	summary, body string
	urgency       byte
}

// noteOf returns nothing for an event that is no news of a failure or of its end.
func noteOf(e api.Event) note {
	switch cause := choice.Cause(e.Cause); {
	case e.Type == "blocked", e.Type == "reach" && e.State == string(tipp.Down):
		return note{"No route is left to " + e.Name, e.Reason, critical}
	case e.Type == "refused":
		return note{e.Name + " has refused a connection", e.Reason, normal}
	case e.Type == "reach":
		return note{e.Name + " can be reached again", "Now by " + report.Path(e.Path), normal}
	case e.Type == "route" && len(e.Path) > 0 && (cause == choice.TIPP || cause == choice.ICMP || cause == choice.Timeout):
		return note{"A route to " + e.Name + " has failed", fmt.Sprintf("Now by %s: %s", report.Path(e.Path), e.Reason), normal}
	}
	return note{}
}

// Notify shows an agent's failures on the desktop until the context ends. It outlives the agent.
func Notify(ctx context.Context, agent *api.Client, log *slog.Logger) error {
	bus, err := dbus.SessionBusPrivateNoAutoStartup(dbus.WithContext(ctx))
	if err == nil {
		defer bus.Close()
		if err = bus.Auth(nil); err == nil {
			err = bus.Hello()
		}
	}
	if err != nil {
		return fmt.Errorf("there is no desktop session to notify (%w); run this as yourself, in your desktop, without sudo", err)
	}
	// One link can fail under hundreds of peers, so each kind of news replaces the last of its
	// kind. Good news replaces the bad news of its own name.
	var shown [critical + 1]uint32
	lost, lastErr := "", ""
	show := func(e api.Event) {
		n := noteOf(e)
		kind := n.urgency
		switch {
		case kind == 0:
			return
		case kind == critical:
			lost = e.Name
		case e.Type == "reach" && e.Name == lost:
			kind = critical
		}
		if err := bus.Object(service, servicePath).CallWithContext(ctx, service+".Notify", 0,
			"nira", shown[kind], "network-wired", report.Plain(n.summary), html.EscapeString(report.Plain(n.body)), // the body may be read as markup
			[]string{}, map[string]dbus.Variant{"urgency": dbus.MakeVariant(n.urgency)}, int32(-1),
		).Store(&shown[kind]); err != nil {
			log.Warn("the desktop did not take a notification", "error", err)
		}
	}
	for next := true; next && bus.Connected(); next = loop.Sleep(ctx, time.Second) {
		if err := cmp.Or(agent.Events(ctx, show), ctx.Err()); err != nil && ctx.Err() == nil && err.Error() != lastErr {
			lastErr = err.Error()
			log.Warn("waiting for the agent", "error", err)
		}
	}
	return nil
}
