// Package hostagent is the daemon on a host, and the library by which a program
// talks to it.
//
// No program needs the library: any connection to a name with an agent outlives
// its route. It is for those that want to see routes, to give one connection a
// policy of its own, or to hear of failures.
package hostagent

import (
	"cmp"
	"context"
	"errors"
	"io"
	"iter"
	"net/netip"
	"os"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/tipp"
)

// Client talks to this host's agent. The zero value is ready, and is safe for
// concurrent use.
type Client struct {
	// Socket is the agent's. The default is $NIRA_SOCKET, or /run/nira/agent.sock.
	Socket string
}

func (c Client) api() *api.Client {
	return api.NewClient(cmp.Or(c.Socket, os.Getenv(api.SocketVariable), config.DefaultSocket("agent")))
}

// Route is a way to a name.
type Route struct {
	Path addressing.Path
	// Src and Dst are plain addresses. A socket with these takes this route, and no other.
	Src, Dst netip.Addr
	State    tipp.State
	// Active marks the route of connections that have no policy of their own.
	Active bool
	RTT    time.Duration
	// Loss is from 0 to 1.
	Loss float64
	Cost uint64
	Risk uint64
	Tags []string
}

// Routes probes every route to a name, and returns them, the most preferred first.
func (c Client) Routes(ctx context.Context, name string) ([]Route, error) {
	found, err := c.api().Routes(ctx, name, "")
	var routes []Route
	for _, r := range found.Routes {
		route := Route{Path: r.Path, Src: r.Src, Dst: r.Dst, State: r.State, Active: r.Active, Loss: r.Loss, Cost: r.Cost, Risk: r.Risk, Tags: r.Tags}
		if r.RTT != nil {
			route.RTT = time.Duration(*r.RTT * float64(time.Millisecond))
		}
		routes = append(routes, route)
	}
	return routes, err
}

// Resolve returns the address to use for a name: its identity, if it has an agent.
func (c Client) Resolve(ctx context.Context, name string) (netip.Addr, error) {
	found, err := c.api().Resolve(ctx, name)
	return found.Address, err
}

// Event is something that the agent has done or seen.
type Event struct {
	Time time.Time
	// Type is "route" when traffic to Name has moved to Path, "blocked" when a rule
	// has left it no route, and "reach" when its last route fails or, with a Path, works again.
	// Others concern the host, and more may be added.
	Type string
	Name string
	Path addressing.Path
	// Cause is a word such as "timeout", and Reason gives the details.
	Cause, Reason string
}

// Watch yields events until the context ends or the agent stops, and then an error.
func (c Client) Watch(ctx context.Context) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		ctx, cancel := context.WithCancelCause(ctx)
		defer cancel(nil)
		enough := errors.New("enough")
		err := c.api().Events(ctx, func(e api.Event) {
			if ctx.Err() == nil && !yield(Event{e.Time, e.Type, e.Name, e.Path, e.Cause, e.Reason}, nil) {
				cancel(enough)
			}
		})
		if !errors.Is(context.Cause(ctx), enough) {
			yield(Event{}, cmp.Or(err, io.EOF))
		}
	}
}
