package nrls

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/nrls/internal/validator"
)

// This file joins resolution to the validator.

// judge takes the reply of a zone's server, or says why another server must be asked.
type judge func(reply *dns.Msg, zone string) error

// validation returns nil for a client with no anchors.
func (c *Client) validation() *validator.Validator {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.validator == nil && len(c.Anchors) > 0 {
		c.validator = validator.New(c.Anchors, c.fetchKeys, func() time.Time { return time.Now().Add(c.skew) })
	}
	return c.validator
}

func (c *Client) anchored(name string) bool {
	return slices.ContainsFunc(c.Anchors, func(ds *dns.DS) bool { return dns.IsSubDomain(ds.Hdr.Name, name) })
}

func (c *Client) fetchKeys(q dns.Question, accept func(*dns.Msg) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), resolveTime)
	defer cancel()
	err := (&resolution{Client: c}).descend(ctx, q, func(reply *dns.Msg, _ string) error { return accept(reply) })
	if errors.Is(err, errNoServer) {
		return fmt.Errorf("no server is known that has %s %s; add root hints, or use an anchor of a lower zone", q.Name, dns.Type(q.Qtype))
	} else if refused, ok := errors.AsType[*bogus](err); ok {
		return refused.reason // the answer that needs the keys is refused in its turn
	}
	return err
}

// bogus is a reply that was refused.
type bogus struct {
	server string
	reason error
}

func (b *bogus) Error() string {
	return fmt.Sprintf("the answer of %s fails DNSSEC validation: %v", b.server, b.reason)
}

func isBogus(err error) bool { return errors.As(err, new(*bogus)) }

// take trims a reply and, with a validator, checks what is left. It returns what trim does.
func take(ctx context.Context, v *validator.Validator, reply *dns.Msg, zone string, q dns.Question) (next string, err error) {
	evidence := slices.Concat(reply.Answer, reply.Ns)
	next, reply.AuthenticatedData = trim(reply, zone, q), false
	if v != nil {
		err = v.Check(ctx, q, reply, next != "", evidence)
	}
	return next, err
}
