// Package quick answers ordinary queries from their bytes, with no allocation. It
// declines whatever is unusual, and what it does answer is what miekg/dns would.
package quick

import (
	"encoding/binary"
	"unsafe"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/nrls/internal/records"
	"github.com/nira/nira/nrls/internal/zone"
)

const (
	headerSize = 12
	optSize    = 11 // of an OPT record without options
	// The flags of a header, and of an OPT record.
	response, opcodeBits, authoritative           = 1 << 15, 0xf << 11, 1 << 10
	truncated, recursionDesired, checkingDisabled = 1 << 9, 1 << 8, 1 << 4
	dnssecOK                                      = 1 << 7
	pointer                                       = 0xc000
)

// Query is a parsed query. It is valid until the next Parse, and while its bytes are.
type Query struct {
	Name records.Name
	Type uint16

	question []byte // with the header
	opt      []byte // nil without EDNS
	folded   [records.MaxName]byte
}

// Parse reports whether a message is an ordinary query, of the class IN.
func (q *Query) Parse(message []byte) bool {
	// One question, and at most one other record.
	if len(message) < headerSize || binary.BigEndian.Uint16(message[2:])&(response|opcodeBits) != 0 || binary.BigEndian.Uint64(message[4:])|1 != 1<<48|1 {
		return false
	}
	length := records.Measure(message[headerSize:])
	end := headerSize + length + 4
	if length == 0 || len(message) < end || binary.BigEndian.Uint16(message[end-2:]) != dns.ClassINET {
		return false
	}
	records.Fold(q.folded[:copy(q.folded[:], message[headerSize:][:length])])
	q.Name, q.Type = records.Name(unsafe.String(&q.folded[0], length)), binary.BigEndian.Uint16(message[end-4:])
	if q.question, q.opt = message[:end], message[end:]; records.Meta(q.Type) && q.Type != dns.TypeANY {
		return false
	} else if message[11] == 0 {
		q.opt = nil
		return len(message) == end
	}
	return plainOPT(q.opt)
}

// WantsProofs reports whether the query has DNSSEC's DO bit.
func (q *Query) WantsProofs() bool { return q.opt != nil && q.opt[7]&dnssecOK != 0 }

// plainOPT accepts version 0, with only such options as need no check and no answer.
func plainOPT(opt []byte) bool {
	if len(opt) < optSize || opt[0] != 0 || binary.BigEndian.Uint16(opt[1:]) != dns.TypeOPT || binary.BigEndian.Uint16(opt[5:]) != 0 || int(binary.BigEndian.Uint16(opt[9:])) != len(opt)-optSize {
		return false
	}
	for options := opt[optSize:]; len(options) > 0; options = options[4+int(binary.BigEndian.Uint16(options[2:])):] {
		if len(options) < 4 || len(options) < 4+int(binary.BigEndian.Uint16(options[2:])) {
			return false
		} else if code := binary.BigEndian.Uint16(options); code != dns.EDNS0COOKIE && code != dns.EDNS0PADDING && code != dns.EDNS0NSID {
			return false
		}
	}
	return true
}

// Reply appends the reply to an empty buffer, unless it is too large without more
// compression than this does.
func (q *Query) Reply(reply []byte, a *zone.Answer, stream bool) ([]byte, bool) {
	limit := dns.MinMsgSize
	if stream {
		limit = dns.MaxMsgSize - optSize
	} else if q.opt != nil {
		limit = max(limit, min(int(binary.BigEndian.Uint16(q.opt[3:])), dnsserver.UDPSize)) - optSize
	}
	reply = append(reply, q.question...)
	flags := response | binary.BigEndian.Uint16(q.question[2:])&(recursionDesired|checkingDisabled) | uint16(a.Rcode)
	if a.Authoritative {
		flags |= authoritative
	}
	if a.Truncated {
		flags |= truncated
	}
	binary.BigEndian.PutUint16(reply[2:], flags)
	for i, section := range [...][]records.Owned{a.Answer, a.Authority, a.Additional} {
		var count uint16
		for _, set := range section {
			for r := range set.List.All {
				if len(reply)+2+len(r) > limit {
					return nil, false
				}
				reply = append(q.appendName(reply, set.Name), r...)
				count++
			}
		}
		if i == 2 && q.opt != nil {
			count++
		}
		binary.BigEndian.PutUint16(reply[6+2*i:], count)
	}
	if len(reply) > limit {
		return nil, false
	} else if q.opt != nil {
		reply = append(reply, 0, 0, byte(dns.TypeOPT), dnsserver.UDPSize>>8, dnsserver.UDPSize&0xff, 0, 0, q.opt[7]&dnssecOK, 0, 0, 0)
	}
	return reply, true
}

// appendName points to the question for the end that a name shares with it.
func (q *Query) appendName(reply []byte, name records.Name) []byte {
	for ; name != records.Root; name = name.Parent() {
		if q.Name.In(name) {
			return binary.BigEndian.AppendUint16(reply, uint16(pointer+headerSize+len(q.Name)-len(name)))
		}
		reply = append(reply, name[:1+name[0]]...)
	}
	return append(reply, 0)
}
