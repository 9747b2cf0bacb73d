package replica

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/nrls/internal/records"
)

// This file is what a secondary does that signs for itself.

// ownSigner is an EDNS option of the range for local use, which other servers ignore.
const ownSigner = 65301

// declineSignatures asks for a transfer of the zone as it is before signing.
func declineSignatures(query *dns.Msg) {
	query.SetEdns0(dnsserver.UDPSize, false).IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_LOCAL{Code: ownSigner}}
}

func signsItself(query *dns.Msg) bool {
	edns := query.IsEdns0()
	return edns != nil && slices.ContainsFunc(edns.Option, func(o dns.EDNS0) bool { return o.Option() == ownSigner })
}

// comparePause spares a busy zone a query for each change.
const comparePause = time.Minute

// compareKeys warns, once for each cause, if a primary's zone has DNSSEC keys and ours
// signs with none of them. Transfers would still work, and only validators would notice.
func (r *Replica) compareKeys(ctx context.Context, primary netip.AddrPort) {
	if time.Since(r.keysCompared) < comparePause {
		return
	}
	r.keysCompared = time.Now()
	reply, err := r.exchange(ctx, "tcp", primary, new(dns.Msg).SetQuestion(r.Origin.String(), dns.TypeDNSKEY))
	if err != nil {
		return
	}
	signer := r.Signer()
	var theirs records.List
	for _, rr := range reply.Answer {
		if key, ok := rr.(*dns.DNSKEY); ok {
			if signer != nil && key.KeyTag() == signer.DS[0].KeyTag {
				r.foreignKeys = ""
				return
			} else if _, record, err := records.From(key); err == nil {
				theirs = theirs.With(record)
			}
		}
	}
	if theirs != "" && theirs != r.foreignKeys {
		r.log.Warn(`the primary has other DNSSEC keys than this server signs with, so validators will refuse our answers; copy its key file, and set "sign: true"`, "primary", primary)
	}
	r.foreignKeys = theirs
}
