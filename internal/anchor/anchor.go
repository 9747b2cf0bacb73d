// Package anchor reads DNSSEC trust anchors: the keys from which a chain of trust starts.
package anchor

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/textfile"
)

const (
	maxAnchors = 64
	advice     = `write each anchor as "ZONE. DS TAG ALGORITHM TYPE DIGEST", or as a DNSKEY record`
)

// Read returns a master file's DS records, and one for each of its DNSKEY records. It leaves out
// revoked keys, signatures, and algorithms that we lack if their zone has another.
func Read(path string) ([]*dns.DS, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	var anchors []*dns.DS
	var lines []int
	unread := bytes.NewReader(text) // the parser takes a byte at a time
	line := func() int { return 1 + bytes.Count(text[:max(0, len(text)-unread.Len()-1)], []byte("\n")) }
	parser := dns.NewZoneParser(unread, ".", "")
	parser.SetDefaultTTL(0)
	for rr, more := parser.Next(); more; rr, more = parser.Next() {
		ds, err := digestOf(rr)
		if len(anchors) == maxAnchors && ds != nil {
			err = fmt.Errorf("there are more than %d anchors, which is the limit; keep those of the top zones", maxAnchors)
		}
		if err != nil {
			return nil, &textfile.Error{File: path, Line: line(), Err: err}
		} else if ds != nil {
			ds.Hdr.Name = dns.CanonicalName(ds.Hdr.Name)
			anchors, lines = append(anchors, ds), append(lines, line())
		}
	}
	if err := parser.Err(); err != nil {
		message, _, _ := strings.Cut(strings.TrimPrefix(err.Error(), "dns: "), " at line: ")
		return nil, &textfile.Error{File: path, Line: line(), Err: fmt.Errorf("%.100s; %s", message, advice)}
	} else if len(anchors) == 0 {
		return nil, &textfile.Error{File: path, Line: 1, Err: errors.New("there is no anchor; " + advice)}
	}
	usable := Usable(anchors)
	for i, ds := range anchors {
		if !slices.ContainsFunc(usable, func(other *dns.DS) bool { return other.Hdr.Name == ds.Hdr.Name }) {
			return nil, &textfile.Error{File: path, Line: lines[i], Err: fmt.Errorf(
				"algorithm %d with digest type %d is not supported; sign %s with RSA, ECDSA or Ed25519, and use digest type 2", ds.Algorithm, ds.DigestType, ds.Hdr.Name)}
		}
	}
	return usable, nil
}

// digestOf returns nil for a record that is to be passed over.
func digestOf(rr dns.RR) (*dns.DS, error) {
	if rr.Header().Name == "" {
		return nil, errors.New("the record has no zone; start the line with its name, and no space")
	}
	switch rr := rr.(type) {
	case *dns.RRSIG:
		return nil, nil
	case *dns.DS:
		size := digestSize(rr.DigestType)
		if digest, err := hex.DecodeString(rr.Digest); err != nil || len(digest) == 0 || size != 0 && len(digest) != size {
			return nil, fmt.Errorf("%.70q is not a digest of type %d; copy the whole record again", rr.Digest, rr.DigestType)
		}
		return rr, nil
	case *dns.DNSKEY:
		ds := rr.ToDS(dns.SHA256)
		key, _ := base64.StdEncoding.DecodeString(rr.PublicKey)
		size := map[uint8]int{dns.ECDSAP256SHA256: 64, dns.ECDSAP384SHA384: 96, dns.ED25519: 32}[rr.Algorithm]
		if ds == nil || len(key) == 0 || size != 0 && len(key) != size || rr.Flags&dns.ZONE == 0 {
			return nil, errors.New("this is not a zone's key; copy the whole record again")
		} else if rr.Flags&dns.REVOKE != 0 {
			return nil, nil
		}
		return ds, nil
	}
	return nil, fmt.Errorf("a record of type %s is no anchor; %s", dns.Type(rr.Header().Rrtype), advice)
}

// digestSize is in bytes, or 0 for a type that we lack.
func digestSize(kind uint8) int {
	return map[uint8]int{dns.SHA1: 20, dns.SHA256: 32, dns.SHA384: 48}[kind]
}

// Usable returns the records whose algorithm and digest we have. It leaves out
// SHA-1 where a zone has a better digest (RFC 4509).
func Usable(all []*dns.DS) (usable []*dns.DS) {
	algorithms := []uint8{dns.RSASHA1, dns.RSASHA1NSEC3SHA1, dns.RSASHA256, dns.RSASHA512, dns.ECDSAP256SHA256, dns.ECDSAP384SHA384, dns.ED25519}
	strong := map[string]bool{}
	for _, ds := range all {
		if slices.Contains(algorithms, ds.Algorithm) && digestSize(ds.DigestType) != 0 {
			usable = append(usable, ds)
			strong[ds.Hdr.Name] = strong[ds.Hdr.Name] || ds.DigestType != dns.SHA1
		}
	}
	return slices.DeleteFunc(usable, func(ds *dns.DS) bool { return ds.DigestType == dns.SHA1 && strong[ds.Hdr.Name] })
}
