package validator

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/nrls/internal/records"
)

const (
	// maxWork is how many signatures and digests one reply may have us check, however many of its
	// keys share a tag. An honest one needs a signature for each alias, and three for a denial.
	maxWork = 32
	// clockSkew is what TSIG allows too.
	clockSkew = 5 * time.Minute
)

var (
	// errClock means that a signature is genuine, and is not for the present time.
	errClock = errors.New("check this machine's clock, and then the server's")
	errWork  = fmt.Errorf("the reply needs more than %d signatures checked, which is the limit", maxWork)
)

type setKey struct {
	name records.Name
	kind uint16
}

func (k setKey) String() string { return fmt.Sprintf("%s %s", k.name, dns.Type(k.kind)) }

// reply is a server's records, and what has been made of them so far.
type reply struct {
	sets       map[setKey][]dns.RR
	signatures map[setKey][]*dns.RRSIG
	denials    []setKey // its sets of NSEC and NSEC3
	at         time.Time

	verified map[[2]setKey]records.Name // by zone and set
	work     int
	// What was verified may be cached for ttl, and its signatures hold for life. Both are in seconds.
	ttl, life uint32
}

func (v *Validator) read(all []dns.RR) *reply {
	r := &reply{
		sets: map[setKey][]dns.RR{}, signatures: map[setKey][]*dns.RRSIG{}, at: v.now(),
		verified: map[[2]setKey]records.Name{}, ttl: math.MaxUint32, life: math.MaxUint32,
	}
	for _, rr := range all {
		key := setKey{ownerOf(rr), rr.Header().Rrtype}
		if signature, ok := rr.(*dns.RRSIG); ok {
			key.kind = signature.TypeCovered
			r.signatures[key] = append(r.signatures[key], signature)
		} else if r.sets[key] = append(r.sets[key], rr); len(r.sets[key]) == 1 && (key.kind == dns.TypeNSEC || key.kind == dns.TypeNSEC3) {
			r.denials = append(r.denials, key)
		}
	}
	return r
}

func (r *reply) spend() error {
	if r.work++; r.work > maxWork {
		return errWork
	}
	return nil
}

// verify checks that a zone has signed a set. It returns the name that was signed: the set's own, or a wildcard.
func (r *reply) verify(z zone, key setKey) (source records.Name, err error) {
	memo := [2]setKey{{name: z.name}, key}
	if source, done := r.verified[memo]; done {
		return source, nil
	}
	err = fmt.Errorf("%s has no signature by a key of %s", key, z.name)
	for _, signature := range r.signatures[key] {
		if source = signedName(key.name, signature); !source.In(z.name) || nameOf(signature.SignerName) != z.name {
			continue
		}
		for _, public := range z.keys[signature.KeyTag] {
			if err := r.spend(); err != nil {
				return "", err
			} else if signature.Verify(public, r.sets[key]) != nil {
				continue
			}
			if err = r.admit(key, signature); err == nil {
				r.verified[memo] = source
				return source, nil
			}
		}
		if len(z.keys[signature.KeyTag]) > 0 && !errors.Is(err, errClock) {
			err = fmt.Errorf("the signature of %s is wrong", key)
		}
	}
	return "", err
}

// verifyExact is verify for a set that no wildcard may stand for.
func (r *reply) verifyExact(z zone, key setKey) error {
	source, err := r.verify(z, key)
	if err == nil && source != key.name {
		return fmt.Errorf("%s is made from a wildcard", key)
	}
	return err
}

func signedName(owner records.Name, signature *dns.RRSIG) records.Name {
	extra := dns.CountLabel(signature.Hdr.Name) - int(signature.Labels)
	if extra <= 0 {
		return owner
	}
	for range extra {
		owner = owner.Parent()
	}
	return wildcard(owner)
}

func wildcard(parent records.Name) records.Name { return "\x01*" + parent }

// admit checks the times of a genuine signature, and lets nothing be cached beyond them.
func (r *reply) admit(key setKey, signature *dns.RRSIG) error {
	until := func(serial uint32) time.Duration {
		return time.Duration(int32(serial-uint32(r.at.Unix()))) * time.Second
	} // RFC 1982
	start, end := until(signature.Inception), until(signature.Expiration)
	if start > clockSkew || end < -clockSkew {
		show := func(d time.Duration) string { return r.at.Add(d).UTC().Format(time.RFC3339) }
		return fmt.Errorf("the signature of %s holds from %s to %s, and the clock says %s; %w", key, show(start), show(end), show(0), errClock)
	}
	r.life = min(r.life, uint32((end + clockSkew).Seconds()))
	r.ttl = min(r.ttl, r.life, signature.OrigTtl, r.sets[key][0].Header().Ttl)
	return nil
}
