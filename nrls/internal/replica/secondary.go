package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/nrls/internal/records"
	"github.com/nira/nira/nrls/internal/zone"
)

// This file follows a primary.

const (
	// With no SOA record to say how often to try, the wait doubles between these.
	firstRetry, lastRetry = 250 * time.Millisecond, time.Minute
	maxTransferTime       = time.Hour
)

// Notified starts a refresh, if the notice is from a primary.
func (r *Replica) Notified(request *dnsserver.Request) *zone.Refusal {
	if !listed(r.Config.Primaries, request.From.Addr()) || !r.keyed(request) {
		return zone.Refuse(dns.RcodeRefused, "it is not from one of the zone's primaries, with the transfer key if there is one")
	}
	loop.Signal(r.notified)
	return nil
}

// Forward passes an update on to the first primary that answers, byte for byte, so
// that its signature holds: RFC 2136, section 6.
func (r *Replica) Forward(ctx context.Context, request *dnsserver.Request) *zone.Refusal {
	var err error
	for _, primary := range r.Config.Primaries {
		var reply []byte
		if reply, err = r.forward(ctx, primary.AddrPort, request.Raw); err == nil {
			request.Relay(reply)
			return nil
		}
	}
	return zone.Refuse(dns.RcodeServerFailure, "no primary takes it: %v", err)
}

func (r *Replica) forward(ctx context.Context, primary netip.AddrPort, update []byte) ([]byte, error) {
	select {
	case r.forwards <- struct{}{}:
		defer func() { <-r.forwards }()
	default:
		return nil, fmt.Errorf("%d are being passed on, which is the limit", maxForwards)
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	conn, err := r.dial(ctx, "tcp", primary)
	if err != nil {
		return nil, err
	} else if _, err := conn.Write(update); err != nil {
		return nil, err
	}
	return conn.ReadMsgHeader(nil)
}

func (r *Replica) follow(ctx context.Context) {
	for backoff := firstRetry; ctx.Err() == nil; {
		err := r.refresh(ctx)
		if earlier := r.failure.Swap(&err); err != nil && ctx.Err() == nil && (earlier == nil || *earlier == nil) {
			r.log.Warn("the zone cannot be refreshed; trying again", "reason", err)
		}
		seconds := func(field int) time.Duration { return time.Duration(max(1, r.SOA().Field(field))) * time.Second }
		wait, expiry := backoff, r.CheckAge(time.Now())
		if backoff = min(2*backoff, lastRetry); err == nil {
			wait, backoff = seconds(records.Refresh), firstRetry
		} else if r.SOA() != "" {
			wait = min(wait, seconds(records.Retry))
		}
		if left := time.Until(expiry); left > 0 {
			wait = min(wait, left)
		}
		select {
		case <-r.notified:
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
}

// refresh asks every primary, since they need not all be up to date.
func (r *Replica) refresh(ctx context.Context) (err error) {
	reached := false
	for _, primary := range r.Config.Primaries {
		if failure := r.refreshFrom(ctx, primary.AddrPort); failure == nil {
			reached = true
			r.compareKeys(ctx, primary.AddrPort)
		} else {
			err = fmt.Errorf("the primary %s: %w", primary, failure)
		}
	}
	if reached {
		return nil
	}
	return err
}

func (r *Replica) refreshFrom(ctx context.Context, primary netip.AddrPort) error {
	origin, ours := r.Origin.String(), r.SOA()
	if ours != "" {
		reply, err := r.exchange(ctx, "tcp", primary, new(dns.Msg).SetQuestion(origin, dns.TypeSOA))
		if err != nil {
			return err
		}
		var theirs *dns.SOA
		if len(reply.Answer) > 0 && reply.Authoritative {
			theirs, _ = reply.Answer[0].(*dns.SOA)
		}
		if theirs == nil {
			return errors.New("it does not have the zone")
		} else if !records.Newer(theirs.Serial, ours.Field(records.Serial)) {
			return r.Confirm(time.Now())
		}
	}
	// Changes without signatures would leave behind those that a copy has from before it had the key.
	if ours != "" && (r.Signer() == nil || !r.Presigned()) {
		query := new(dns.Msg).SetQuestion(origin, dns.TypeIXFR)
		query.Ns = []dns.RR{ours.RR(origin)}
		err := r.fetch(ctx, primary, query)
		if err == nil {
			return nil
		}
		r.log.Info("the changes could not be had, so the whole zone is asked for", "primary", primary, "reason", err)
	}
	return r.fetch(ctx, primary, new(dns.Msg).SetAxfr(origin))
}

func (r *Replica) fetch(ctx context.Context, primary netip.AddrPort, query *dns.Msg) error {
	ctx, cancel := context.WithTimeout(ctx, maxTransferTime)
	defer cancel()
	conn, err := r.dial(ctx, "tcp", primary)
	if err != nil {
		return err
	}
	if r.Signer() != nil {
		declineSignatures(query)
	}
	envelopes, err := (&dns.Transfer{Conn: conn, ReadTimeout: 6 * patience, TsigProvider: r.sign(query)}).In(query, "")
	if err != nil {
		return err
	}
	transfer := r.Transfer()
	for envelope := range envelopes { // to the end, or the library's goroutine would stay
		err = cmp.Or(err, envelope.Error)
		for i := 0; i < len(envelope.RR) && err == nil; i++ {
			err = transfer.Add(envelope.RR[i])
		}
		if err != nil {
			cancel()
		}
	}
	if err == nil {
		err = transfer.Commit(time.Now())
	}
	if err != nil {
		return fmt.Errorf("its %s: %w; check that it allows transfers to our address and key", dns.Type(query.Question[0].Qtype), err)
	}
	r.log.Info("transfer taken", "primary", primary, "type", dns.Type(query.Question[0].Qtype), "serial", r.SOA().Field(records.Serial))
	return nil
}
