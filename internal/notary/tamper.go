package notary

import (
	"context"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

// Tamper is how the lab makes a border misbehave. No flag or configuration reaches it.
type Tamper struct {
	// Clock is added to the time.
	Clock time.Duration
	// Intercept, if it is set, stands between each outbox and its connection.
	Intercept func(to addressing.Domain, send func(func() tipp.Message)) func(func() tipp.Message)
}

type tamperKey struct{}

// In returns the context in which to run the border.
func (t Tamper) In(ctx context.Context) context.Context {
	return context.WithValue(ctx, tamperKey{}, t)
}

// TamperOf returns the zero value outside a lab.
func TamperOf(ctx context.Context) Tamper {
	t, _ := ctx.Value(tamperKey{}).(Tamper)
	return t
}

// Now is the border's clock.
func (t Tamper) Now() time.Time { return time.Now().Add(t.Clock) }
