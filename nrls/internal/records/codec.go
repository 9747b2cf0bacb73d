package records

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/miekg/dns"
)

// This file converts to and from miekg/dns, which reads and writes all else.

// layout describes the data of the types whose names RFC 4034 puts in lower case:
// "n" is a name, "s" a string, a digit so many bytes, and "*" any rest.
func layout(kind uint16) string {
	switch kind {
	case dns.TypeNS, dns.TypeCNAME, dns.TypeDNAME, dns.TypePTR, dns.TypeMB, dns.TypeMD, dns.TypeMF, dns.TypeMG, dns.TypeMR:
		return "n"
	case dns.TypeMX, dns.TypeAFSDB, dns.TypeRT, dns.TypeKX:
		return "2n"
	case dns.TypeSOA:
		return "nn44444"
	case dns.TypeMINFO, dns.TypeRP:
		return "nn"
	case dns.TypePX:
		return "2nn"
	case dns.TypeSRV:
		return "6n"
	case dns.TypeNAPTR:
		return "4sssn"
	case dns.TypeRRSIG:
		return "99n*"
	case dns.TypeSVCB, dns.TypeHTTPS, dns.TypeTXT:
		return "1*"
	case dns.TypeA:
		return "4"
	case dns.TypeAAAA:
		return "88"
	}
	return "*"
}

// canonical folds the names in a record's data, and reports whether that is whole.
func canonical(kind uint16, data []byte) bool {
	for _, part := range layout(kind) {
		size := int(part - '0')
		switch {
		case part == '*':
			return true
		case part == 'n':
			size = Measure(data)
			Fold(data[:size])
		case part == 's' && len(data) > 0:
			size = 1 + int(data[0])
		}
		if size == 0 || size > len(data) {
			return false
		}
		data = data[size:]
	}
	return len(data) == 0
}

// Meta reports whether a type is one that no zone can hold: RFC 6895.
func Meta(kind uint16) bool {
	return kind == 0 || kind == dns.TypeOPT || kind >= 128 && kind <= dns.TypeANY
}

// From converts a record, whatever its class.
func From(rr dns.RR) (Name, Record, error) {
	wire, h := make([]byte, dns.Len(rr)+1), *rr.Header()
	end, err := dns.PackRR(rr, wire, 0, nil, false)
	owner := Measure(wire)
	switch {
	case err != nil:
		return "", "", fmt.Errorf("the record cannot be encoded: %w", err)
	case owner == 0 || h.Name == "":
		return "", "", errors.New("the record has no name, or one of over 255 bytes")
	case Meta(h.Rrtype) || !canonical(h.Rrtype, wire[owner+headerSize:end]):
		return "", "", fmt.Errorf("this is no whole record of the type %s", dns.Type(h.Rrtype))
	}
	Fold(wire[:owner])
	wire[owner+2], wire[owner+3] = 0, dns.ClassINET
	if h.Ttl > math.MaxInt32 { // RFC 2181
		clear(wire[owner+4:][:4])
	}
	text := string(wire[:end])
	return Name(text[:owner]), Record(text[owner:]), nil
}

// RR converts a record for a message. Only the types whose names may be compressed
// are decoded, so every other goes out byte for byte.
func (r Record) RR(owner string) dns.RR {
	switch r.Type() {
	case dns.TypeNS, dns.TypeCNAME, dns.TypeSOA, dns.TypeMX, dns.TypePTR:
		if rr, err := r.Decode(owner); err == nil {
			return rr
		}
	}
	return &dns.RFC3597{Hdr: r.header(owner), Rdata: hex.EncodeToString([]byte(r.Data()))}
}

func (r Record) header(owner string) dns.RR_Header {
	return dns.RR_Header{Name: owner, Rrtype: r.Type(), Class: dns.ClassINET, Ttl: r.TTL(), Rdlength: uint16(len(r.Data()))}
}

// Decode converts a record to its own type.
func (r Record) Decode(owner string) (dns.RR, error) {
	rr, _, err := dns.UnpackRRWithHeader(r.header(owner), []byte(r.Data()), 0)
	return rr, err
}

// Text returns a line of a master file that reads back as the same record. Where the
// type's own form would not, it is that of RFC 3597.
func (r Record) Text(owner string) string {
	if rr, err := r.Decode(owner); err == nil && dns.TypeToString[r.Type()] != "" {
		data := strings.TrimPrefix(rr.String(), rr.Header().String())
		odd := strings.Trim(layout(r.Type()), "n0123456789") == "" && strings.ContainsFunc(data, func(c rune) bool { return !plain(c) && !strings.ContainsRune(" .:", c) })
		if line := fmt.Sprintf("%s\t%d\tIN\t%s\t%s", owner, r.TTL(), dns.Type(r.Type()), data); !odd && (r.Type() == dns.TypeA || r.Type() == dns.TypeAAAA || r.readsBack(line)) {
			return line
		}
	}
	return strings.TrimSpace(fmt.Sprintf("%s\t%d\tIN\tTYPE%d\t\\# %d %x", owner, r.TTL(), r.Type(), len(r.Data()), r.Data()))
}

func (r Record) readsBack(line string) bool {
	rr, err := dns.NewRR(line)
	if err != nil || rr == nil {
		return false
	}
	_, again, err := From(rr)
	return err == nil && again == r
}
