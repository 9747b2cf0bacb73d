package zone

import (
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls/internal/dnssec"
)

// Renew raises a primary's serial number when its keys have changed, or its signatures have
// aged. Only that makes a secondary fetch new ones.
func (z *Zone) Renew(now time.Time) error {
	z.lock()
	defer z.unlock()
	next, change, signer := z.state, &Change{}, z.Signer()
	if next.Keys, next.Signed = "", now; signer != nil {
		next.Keys = signer.Keys()
	}
	if z.secondary || next.Keys == z.state.Keys && (next.Keys == "" || now.Sub(z.state.Signed).Abs() < dnssec.Renewal) {
		z.unseen = false
		return nil
	} else if next.Keys != z.state.Keys {
		change = nil // the journal has no signatures to remove
	}
	if !z.unseen {
		next.Serial++
	}
	if err := z.write([]store.Change{store.Put(stateBucket, z.key(), next)}); err != nil {
		return err
	}
	z.state, z.unseen = next, false
	z.publish(change, func() { z.table.put(z.Origin, withSerial(z.table.get(z.Origin), next.Serial)) })
	return nil
}

// Presigned reports whether the zone's records have been signed elsewhere.
func (z *Zone) Presigned() bool {
	z.mu.RLock()
	defer z.mu.RUnlock()
	return z.table.get(z.Origin).Set(dns.TypeRRSIG) != ""
}
