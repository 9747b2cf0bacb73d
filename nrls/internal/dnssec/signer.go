// Package dnssec signs records as they are asked for, and makes the NSEC records
// that deny one name or type and tell of no other: RFC 4034 and RFC 4470.
package dnssec

import (
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"hash/maphash"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/nrls/internal/records"
)

// In seconds. A signature is sent for reuse, and is good from tolerance before that
// until tolerance after. A day covers a clock in the wrong time zone; more would
// lengthen the time for which an old answer can be replayed.
const reuse, tolerance = 6 * 3600, 24 * 3600

// Renewal is how often a copy of a zone should get new signatures.
const Renewal = reuse * time.Second

// inceptionAt is where an RRSIG record's data has the start of its validity.
const inceptionAt = 12

// Signer has one zone's keys, of which the first signs. It is safe for concurrent use.
type Signer struct {
	// DNSKEY is the set of all the keys, and DS has a record for each.
	DNSKEY records.List
	DS     []*dns.DS

	origin records.Name
	key    *ecdsa.PrivateKey
	cache  *Cache
	id     uint64 // keeps its signatures apart from others' in the cache
	extra  uint32 // seconds of validity
}

// NewSigner reads keys in PEM.
func NewSigner(origin records.Name, text string, cache *Cache) (*Signer, error) {
	list, err := keys.ParseZone(origin.String(), text)
	if err != nil {
		return nil, err
	}
	s := &Signer{origin: origin, key: list[0].Private, cache: cache, id: maphash.String(cache.seed, list[0].DNSKEY.String())}
	for _, key := range list {
		_, record, err := records.From(key.DNSKEY)
		if err != nil {
			return nil, err
		}
		s.DNSKEY, s.DS = s.DNSKEY.With(record), append(s.DS, key.DS())
	}
	return s, nil
}

// Keys describes the public keys, in order.
func (s *Signer) Keys() (text string) {
	for _, ds := range s.DS {
		text += ds.Digest
	}
	return text
}

// Sign returns the RRSIG record of a set. A set is invented if its name comes from the
// asker and not from the zone, so that there is no end of them. Such a set gets a new
// signature only if afford agrees, and otherwise the result is empty.
func (s *Signer) Sign(set records.Owned, invented bool, afford func() bool) records.Record {
	digest, now := s.digest(set), uint32(time.Now().Unix())
	shelf := s.cache.shelf(digest, invented)
	// If the clock has gone back, the age wraps round.
	if old := shelf.get(digest); old != "" && now-(binary.BigEndian.Uint32([]byte(old.Data()[inceptionAt:][:4]))+tolerance) < reuse {
		return old
	} else if invented && !afford() {
		return ""
	}
	signature := s.sign(set, now)
	shelf.put(digest, signature)
	s.cache.made.Add(1)
	return signature
}

// digest finds a signature by what it signs, so no change of a zone need tell the cache.
func (s *Signer) digest(set records.Owned) uint64 {
	return maphash.Comparable(s.cache.seed, set) ^ s.id ^ uint64(s.extra)
}

// sign relies on names and lists being kept in canonical form.
func (s *Signer) sign(set records.Owned, now uint32) records.Record {
	first := set.List.First()
	data := append(binary.BigEndian.AppendUint16(nil, first.Type()), dns.ECDSAP256SHA256, labels(set.Name))
	for _, field := range []uint32{first.TTL(), now + reuse + tolerance + s.extra, now - tolerance} {
		data = binary.BigEndian.AppendUint32(data, field)
	}
	data = append(binary.BigEndian.AppendUint16(data, s.DS[0].KeyTag), s.origin...)
	hash := sha256.New()
	hash.Write(data)
	for r := range set.List.All {
		hash.Write([]byte(string(set.Name) + string(r)))
	}
	a, b, err := ecdsa.Sign(rand.Reader, s.key, hash.Sum(nil))
	if err != nil {
		return ""
	}
	var pair [64]byte
	a.FillBytes(pair[:32])
	b.FillBytes(pair[32:])
	return records.New(dns.TypeRRSIG, first.TTL(), string(append(data, pair[:]...)))
}

// labels counts neither the root nor a wildcard's star.
func labels(name records.Name) (count byte) {
	for name = records.Name(strings.TrimPrefix(string(name), "\x01*")); name != records.Root; name = name.Parent() {
		count++
	}
	return count
}
