package dnsserver

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"
)

const (
	headerSize = 12
	// paddedBlock hides a reply's length from those who cannot read it: RFC 8467.
	paddedBlock = 468
)

// Request is a message with exactly one question.
type Request struct {
	*dns.Msg
	Raw  []byte
	From netip.AddrPort
	// Stream means TCP or QUIC.
	Stream bool
	// Key is the name of the TSIG key, if any. It is proved unless BadSignature is
	// set, in which case the reply will say only that.
	Key          string
	BadSignature error
	// Note is from Handle to Limit.
	Note any

	keys      dns.TsigProvider
	write     func([]byte) error
	encrypted bool
	mac       string // of the last message, either way
	sent      int
	relayed   bool
}

// Signed reports whether the request has proved a key.
func (r *Request) Signed() bool { return r.Key != "" && r.BadSignature == nil }

// Relay sends another server's reply in place of ours.
func (r *Request) Relay(reply []byte) {
	r.relayed = true
	_ = r.write(reply) // nothing follows it
}

// Respond returns the last message that a service sends in reply to some bytes.
func (s *Service) Respond(ctx context.Context, message []byte, stream bool) (reply []byte) {
	_ = s.respond(ctx, &Request{Raw: message, Stream: stream, write: func(b []byte) error { reply = b; return nil }})
	return reply
}

// respond returns an error if a stream is of no more use.
func (s *Service) respond(ctx context.Context, r *Request) error {
	if len(r.Raw) < headerSize || r.Raw[2]&0x80 != 0 {
		return errors.New("not a request")
	}
	r.Msg, r.keys = new(dns.Msg), s.Keys
	malformed := r.Unpack(r.Raw) != nil || !wellFormed(r.Msg, r.Raw)
	if malformed {
		r.Msg = &dns.Msg{MsgHdr: r.MsgHdr}
	}
	reply := new(dns.Msg).SetReply(r.Msg)
	if signature := r.IsTsig(); signature != nil && s.Keys != nil {
		r.Key, r.mac = dns.CanonicalName(signature.Hdr.Name), signature.MAC
		r.BadSignature = dns.TsigVerifyWithProvider(slices.Clone(r.Raw), s.Keys, "", false)
	}
	switch edns := r.IsEdns0(); {
	case r.Opcode != dns.OpcodeQuery && (s.Keys == nil || r.Opcode != dns.OpcodeUpdate && r.Opcode != dns.OpcodeNotify):
		reply.Rcode = dns.RcodeNotImplemented
	case malformed:
		reply.Rcode = dns.RcodeFormatError
	case edns != nil && edns.Version() != 0:
		reply.Rcode = dns.RcodeBadVers
	default:
		s.Handle(ctx, r, reply)
	}
	if r.relayed {
		return nil
	}
	err := r.Send(reply)
	if s.Replied != nil {
		s.Replied(r.Opcode, reply.Rcode)
	}
	return err
}

// wellFormed checks what the library lets pass.
func wellFormed(m *dns.Msg, raw []byte) bool {
	for i, count := range []int{len(m.Question), len(m.Answer), len(m.Ns), len(m.Extra)} {
		if count != int(binary.BigEndian.Uint16(raw[4+2*i:])) {
			return false
		}
	}
	// The library reads a question that is cut short as one of class 0.
	if len(m.Question) != 1 || m.Question[0].Qclass == 0 {
		return false
	}
	options := 0
	for i, record := range m.Extra {
		h := record.Header()
		if h.Rrtype == dns.TypeOPT {
			options++
		}
		if h.Rrtype == dns.TypeOPT && (options > 1 || h.Name != ".") || h.Rrtype == dns.TypeTSIG && i != len(m.Extra)-1 {
			return false
		}
	}
	return true
}

// Send sends a reply. A handler calls it only for the messages of a transfer that
// come before the last.
func (r *Request) Send(reply *dns.Msg) error {
	if reply.Compress = true; r.BadSignature != nil {
		reply.Rcode, reply.Authoritative, reply.Answer, reply.Ns, reply.Extra = dns.RcodeNotAuth, false, nil, nil, nil
	}
	size := dns.MinMsgSize
	if theirs := r.IsEdns0(); theirs != nil {
		if size = max(size, min(int(theirs.UDPSize()), UDPSize)); reply.IsEdns0() == nil {
			reply.SetEdns0(UDPSize, theirs.Do())
		}
	}
	if r.Stream {
		size = dns.MaxMsgSize
	}
	wire, mac, err := r.pack(reply)
	for _, shorten := range []func(*dns.Msg){dropHints, truncate} {
		if err == nil && len(wire) > size {
			shorten(reply)
			wire, mac, err = r.pack(reply)
		}
	}
	if err != nil {
		truncate(reply)
		reply.Rcode, reply.Truncated = dns.RcodeServerFailure, false
		if wire, mac, err = r.pack(reply); err != nil {
			return err
		}
	}
	r.mac, r.sent = mac, r.sent+1
	return r.write(wire)
}

// dropHints leaves, of the additional records, only the glue without which a
// referral would be of no use.
func dropHints(reply *dns.Msg) {
	reply.Extra = slices.DeleteFunc(reply.Extra, func(record dns.RR) bool {
		h := record.Header()
		glue := (h.Rrtype == dns.TypeA || h.Rrtype == dns.TypeAAAA) && len(reply.Ns) > 0 && dns.IsSubDomain(reply.Ns[0].Header().Name, h.Name)
		return h.Rrtype != dns.TypeOPT && !glue
	})
}

// truncate sends no part of a set, which would pass for all of it with a client
// that ignores the flag.
func truncate(reply *dns.Msg) {
	reply.Truncated, reply.Answer, reply.Ns = true, nil, nil
	dropHints(reply)
}

// pack signs the reply, or reports a bad signature as RFC 8945 says.
func (r *Request) pack(reply *dns.Msg) (wire []byte, mac string, err error) {
	if edns := reply.IsEdns0(); r.encrypted && edns != nil && r.Key == "" {
		padding := &dns.EDNS0_PADDING{}
		edns.Option = append(edns.Option, padding)
		if length := reply.Len(); length < dns.MaxMsgSize-paddedBlock {
			padding.Padding = make([]byte, (paddedBlock-length%paddedBlock)%paddedBlock)
		}
	}
	if r.Key == "" {
		wire, err = reply.Pack()
		return wire, "", err
	}
	theirs, signed := r.IsTsig(), *reply
	signed.Extra = slices.Clip(signed.Extra)
	ours := signed.SetTsig(theirs.Hdr.Name, theirs.Algorithm, theirs.Fudge, time.Now().Unix()).IsTsig()
	switch bad := r.BadSignature; {
	case bad == nil:
	case errors.Is(bad, dns.ErrSecret):
		ours.Error = dns.RcodeBadKey
	case errors.Is(bad, dns.ErrTime):
		ours.Error, ours.OtherLen, ours.OtherData, ours.TimeSigned = dns.RcodeBadTime, 6, fmt.Sprintf("%012x", ours.TimeSigned), theirs.TimeSigned
	default:
		ours.Error = dns.RcodeBadSig
	}
	// The library would send these with no time, which nsupdate takes for a wrong clock.
	if ours.Error == dns.RcodeBadKey || ours.Error == dns.RcodeBadSig {
		wire, err = signed.Pack()
		return wire, "", err
	}
	return dns.TsigGenerateWithProvider(&signed, r.keys, r.mac, r.sent > 0)
}
