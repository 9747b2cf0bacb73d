package program

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/interior/program/order"
	"github.com/nira/nira/internal/interior/sandbox"
	"github.com/nira/nira/internal/loop"
)

// spreadTime lets an applet's first properties reach every router's tables before the program counts as ready.
const spreadTime = time.Second

type applet struct {
	order.Applet
	started bool
	// properties are by interface, and for "" the router's. A failure withdraws them.
	properties map[string]algorithm.Properties
	err        error
	spreadAt   time.Time
}

// measure runs an applet until the context ends.
func (r *Runner) measure(ctx context.Context, a *applet, code *sandbox.Module) {
	instance := code.Applet()
	defer instance.Close()
	for pause := time.Duration(0); loop.Sleep(ctx, pause); {
		subjects := r.subjects(a.Period)
		results, err := instance.Measure(ctx, subjects)
		properties := map[string]algorithm.Properties{}
		for i, p := range results {
			properties[subjects[i].Interface] = p
		}
		r.loop.Post(func() {
			if a.properties, a.err = properties, err; a.spreadAt.IsZero() {
				a.spreadAt = time.Now().Add(spreadTime)
			}
		})
		if pause = a.Period; err != nil {
			pause = max(pause, retryAfter)
		}
	}
}

// subjects returns all that an applet can learn: the router's readings, and then each link's.
func (r *Runner) subjects(period time.Duration) []sandbox.Subject {
	own := map[string]float64{"period_s": period.Seconds(), "links": 0, "links_up": 0}
	all := []sandbox.Subject{{Readings: own}}
	for _, name := range r.router.Interfaces() {
		m, err := r.router.Measure(name)
		if err != nil { // the interface is missing
			continue
		}
		readings := map[string]float64{
			"up": 0, "mtu": float64(m.MTU),
			"sent_bytes": float64(m.SentBytes), "sent_packets": float64(m.SentPackets), "sent_dropped": float64(m.SentDropped), "sent_errors": float64(m.SentErrors),
			"received_bytes": float64(m.ReceivedBytes), "received_packets": float64(m.ReceivedPackets), "received_dropped": float64(m.ReceivedDropped), "received_errors": float64(m.ReceivedErrors),
		}
		if own["links"]++; m.Up {
			own["links_up"]++
			readings["up"] = 1
		}
		if m.RoundTrip > 0 {
			readings["rtt_ms"] = api.Milliseconds(m.RoundTrip)
		}
		all = append(all, sandbox.Subject{Interface: name, Readings: readings})
	}
	return all
}

// advertise gives the router what the applets have found. Where two name one property, the running
// program's wins, so that staging another does not disturb it.
func (r *Runner) advertise() {
	all := map[string]algorithm.Properties{}
	for _, d := range slices.Backward(r.deployments()) {
		for _, a := range d.applets {
			for device, p := range a.properties {
				if all[device] == nil {
					all[device] = algorithm.Properties{}
				}
				maps.Copy(all[device], p)
			}
		}
	}
	devices := maps.Clone(all)
	maps.Copy(devices, r.advertised)
	for device := range devices {
		if !maps.Equal(all[device], r.advertised[device]) {
			if err := r.router.SetProperties(device, all[device]); err != nil {
				r.log.Error("an applet's properties are not advertised", "interface", device, "error", err)
			}
		}
	}
	r.advertised = all
}
