// Package nrls is the name-to-route lookup service: DNS, with one SVCB record
// for each of a host's route segments. It has the records, a caching client,
// and the authoritative server. docs/nrls.md describes the records.
package nrls

import (
	"cmp"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/valley"
)

// The private-use SVCB keys.
const (
	keyChain   dns.SVCBKey = 65280
	keyAgent   dns.SVCBKey = 65281
	keyPeer    dns.SVCBKey = 65282
	keyDown    dns.SVCBKey = 65283
	keyTransit dns.SVCBKey = 65284
	keyHeld    dns.SVCBKey = 65285
)

const (
	label = "_nira."
	// maxSegments of a name are used: as many as a host can be given.
	maxSegments = 64
)

// Segment is one of a host's addresses, as a /128, with its chain.
type Segment struct {
	addressing.Segment
	// Priority is the host's preference. 1 is best.
	Priority uint16 `json:"priority"`
	// Down means that the host lately knew a link on the chain to have failed.
	Down bool `json:"down,omitempty"`
	// Transit is set if the chain passes through a valley. The address is then the transit's, on its far side.
	Transit *Transit `json:"transit,omitempty"`
	// Held and LAN are set in a domain's record, whose address is its border's. They are all that it holds on the chain, and the part of its own hosts.
	Held netip.Prefix `json:"held,omitzero"`
	LAN  netip.Prefix `json:"lan,omitzero"`
}

// Transit is a domain that takes packets on from its address Near, to the host's address Host.
type Transit struct {
	Domain addressing.Domain `json:"domain"`
	Near   netip.Addr        `json:"near"`
	Host   netip.Addr        `json:"host"`
}

func parseTransit(text string, s Segment) (*Transit, bool) {
	fields := append(strings.Split(text, ","), "", "")
	t := &Transit{Domain: addressing.Domain(fields[0])}
	t.Near, _ = netip.ParseAddr(fields[1])
	t.Host, _ = netip.ParseAddr(fields[2])
	return t, s.Path.Contains(t.Domain) && valley.Way{Host: t.Host, Near: t.Near, Far: s.Prefix.Addr()}.Valid()
}

// parseHeld reads two lengths. They are prefixes of the segment's own address, so they
// cannot name a place where it is not. A bad value gives neither.
func parseHeld(text string, s Segment) (held, lan netip.Prefix) {
	prefix := func(length string) netip.Prefix {
		bits, err := strconv.ParseUint(length, 10, 8)
		if err != nil || bits > addressing.MaxPrefixBits {
			return netip.Prefix{}
		}
		return netip.PrefixFrom(s.Prefix.Addr(), int(bits)).Masked()
	}
	outer, inner, _ := strings.Cut(text, ",")
	held, lan = prefix(outer), prefix(inner)
	if s.Prefix = held; s.Transit != nil || !lan.IsValid() || s.Validate() != nil || !addressing.Covers(held, lan) {
		return netip.Prefix{}, netip.Prefix{}
	}
	return held, lan
}

// Host is what NRLS says of a name.
type Host struct {
	// Name has no final dot.
	Name string `json:"name"`
	// Addresses are its AAAA records, which ordinary resolvers see.
	Addresses []netip.Addr `json:"addresses,omitempty"`
	Segments  []Segment    `json:"segments,omitempty"`
	// Key and Port are its agent's. A name with no key has no agent.
	Key  ed25519.PublicKey `json:"key,omitempty"`
	Port uint16            `json:"port,omitempty"`
	// Validated means that DNSSEC vouches for the segments and the key, or that there are none.
	Validated bool `json:"validated,omitempty"`
}

// Records returns the host's AAAA and SVCB records.
func (h Host) Records(ttl time.Duration) []dns.RR {
	header := func(name string, kind uint16) dns.RR_Header {
		return dns.RR_Header{Name: dns.Fqdn(name), Rrtype: kind, Class: dns.ClassINET, Ttl: uint32(ttl.Seconds())}
	}
	var records []dns.RR
	for _, addr := range h.Addresses {
		records = append(records, &dns.AAAA{Hdr: header(h.Name, dns.TypeAAAA), AAAA: addr.AsSlice()})
	}
	for _, s := range h.Segments {
		var values []dns.SVCBKeyValue
		if h.Port != 0 {
			values = append(values, &dns.SVCBPort{Port: h.Port})
		}
		values = append(values, &dns.SVCBIPv6Hint{Hint: []net.IP{s.Prefix.Addr().AsSlice()}})
		for i, text := range []string{s.Path.Join("/"), base64.StdEncoding.EncodeToString(h.Key), string(s.Peer)} {
			if text != "" {
				values = append(values, &dns.SVCBLocal{KeyCode: keyChain + dns.SVCBKey(i), Data: []byte(text)})
			}
		}
		if s.Down {
			values = append(values, &dns.SVCBLocal{KeyCode: keyDown, Data: []byte("down")})
		}
		if t := s.Transit; t != nil {
			values = append(values, &dns.SVCBLocal{KeyCode: keyTransit, Data: fmt.Appendf(nil, "%s,%s,%s", t.Domain, t.Near, t.Host)})
		}
		if s.Held.IsValid() && s.LAN.IsValid() {
			values = append(values, &dns.SVCBLocal{KeyCode: keyHeld, Data: fmt.Appendf(nil, "%d,%d", s.Held.Bits(), s.LAN.Bits())})
		}
		records = append(records, &dns.SVCB{Hdr: header(label+h.Name, dns.TypeSVCB), Priority: s.Priority, Target: ".", Value: values})
	}
	return records
}

// parseHost skips the records that make no sense, so that one does not hide the rest.
func parseHost(name string, records []dns.RR) Host {
	h := Host{Name: strings.TrimSuffix(name, ".")}
	for _, record := range records {
		switch record := record.(type) {
		case *dns.AAAA:
			if addr, _ := netip.AddrFromSlice(record.AAAA); addr.Is6() {
				h.Addresses = append(h.Addresses, addr)
			}
		case *dns.SVCB:
			if !later(record) {
				h.addSegment(record)
			}
		}
	}
	slices.SortFunc(h.Addresses, netip.Addr.Compare)
	slices.SortFunc(h.Segments, func(a, b Segment) int { return cmp.Or(cmp.Compare(a.Priority, b.Priority), a.Prefix.Compare(b.Prefix)) })
	h.Addresses, h.Segments = h.Addresses[:min(len(h.Addresses), maxSegments)], h.Segments[:min(len(h.Segments), maxSegments)]
	return h
}

// later reports whether a record marks as mandatory a key that we do not read. That is how RFC 9460
// gives records versions: an older reader passes over those that it would misread.
func later(record dns.RR) bool {
	svcb, ok := record.(*dns.SVCB)
	unknown := func(k dns.SVCBKey) bool {
		return k != dns.SVCB_PORT && k != dns.SVCB_IPV6HINT && (k < keyChain || k > keyHeld)
	}
	return ok && slices.ContainsFunc(svcb.Value, func(value dns.SVCBKeyValue) bool {
		mandatory, ok := value.(*dns.SVCBMandatory)
		return ok && slices.ContainsFunc(mandatory.Code, unknown)
	})
}

func (h *Host) addSegment(record *dns.SVCB) {
	s, port, texts := Segment{Priority: record.Priority}, uint16(0), map[dns.SVCBKey]string{}
	for _, value := range record.Value {
		switch value := value.(type) {
		case *dns.SVCBPort:
			port = value.Port
		case *dns.SVCBIPv6Hint:
			if len(value.Hint) > 0 {
				addr, _ := netip.AddrFromSlice(value.Hint[0])
				s.Prefix = netip.PrefixFrom(addr, 128)
			}
		case *dns.SVCBLocal:
			texts[value.KeyCode] = string(value.Data)
		}
	}
	for name := range strings.SplitSeq(texts[keyChain], "/") {
		s.Path = append(s.Path, addressing.Domain(name))
	}
	s.Peer, s.Down = addressing.Domain(texts[keyPeer]), texts[keyDown] != ""
	valid := s.Priority != 0 && s.Validate() == nil
	if text, given := texts[keyTransit]; given && valid {
		s.Transit, valid = parseTransit(text, s)
	}
	if !valid {
		return
	}
	if text, given := texts[keyHeld]; given {
		s.Held, s.LAN = parseHeld(text, s)
	}
	h.Segments = append(h.Segments, s)
	if key, err := base64.StdEncoding.DecodeString(texts[keyAgent]); err == nil && len(key) == ed25519.PublicKeySize {
		h.Key, h.Port = key, port
	}
}
