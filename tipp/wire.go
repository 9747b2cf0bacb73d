package tipp

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/format"
)

// version changes only when an old speaker would misread a message. New keys
// do not change it: unknown ones are ignored.
const version = 1

// envelope is every message on the wire. Each kind uses a few of the keys.
type envelope struct {
	Version  uint           `cbor:"0,keyasint"`
	Kind     kind           `cbor:"1,keyasint"`
	From     string         `cbor:"2,keyasint,omitempty"`
	To       string         `cbor:"3,keyasint,omitempty"`
	Role     string         `cbor:"4,keyasint,omitempty"`
	Chains   []wireChain    `cbor:"5,keyasint,omitempty"`
	Prefixes [][]byte       `cbor:"6,keyasint,omitempty"`
	Ends     remaining      `cbor:"7,keyasint,omitempty"`
	Block    uint16         `cbor:"8,keyasint,omitempty"`
	Set      []wireRecord   `cbor:"9,keyasint,omitempty"`
	Forget   []wireRecord   `cbor:"10,keyasint,omitempty"`
	Transits [][2]wireChain `cbor:"11,keyasint,omitempty"`
	Proof    []byte         `cbor:"12,keyasint,omitempty"`
	Clock    int64          `cbor:"13,keyasint,omitempty"`
	Services []byte         `cbor:"14,keyasint,omitempty"`
}

type wireChain struct {
	Prefix  []byte    `cbor:"1,keyasint"`
	Path    []string  `cbor:"2,keyasint"`
	Peer    string    `cbor:"3,keyasint,omitempty"`
	Hops    []wireHop `cbor:"4,keyasint"`
	Expires remaining `cbor:"5,keyasint,omitempty"`
	Proof   []byte    `cbor:"6,keyasint,omitempty"`
}

type wireHop struct {
	Tags     []string `cbor:"1,keyasint,omitempty"`
	Cost     uint32   `cbor:"2,keyasint,omitempty"`
	MTU      uint16   `cbor:"3,keyasint"`
	LinkTags []string `cbor:"4,keyasint,omitempty"`
	Draining bool     `cbor:"5,keyasint,omitempty"`
	Risk     uint32   `cbor:"6,keyasint,omitempty"`
}

type wireRecord struct {
	From    string   `cbor:"1,keyasint"`
	To      string   `cbor:"2,keyasint"`
	Up      bool     `cbor:"3,keyasint,omitempty"`
	Forward [][]byte `cbor:"4,keyasint,omitempty"`
	Back    [][]byte `cbor:"5,keyasint,omitempty"`
	Proof   []byte   `cbor:"6,keyasint,omitempty"`
}

// remaining is a deadline in milliseconds from now, so that neighbours need
// not agree on the time. Zero is no deadline.
type remaining uint32

func until(t, now time.Time) remaining {
	if t.IsZero() {
		return 0
	}
	return remaining(min(max(1, t.Sub(now).Milliseconds()), math.MaxUint32))
}

func (r remaining) from(now time.Time) time.Time {
	if r == 0 {
		return time.Time{}
	}
	return now.Add(time.Duration(r) * time.Millisecond)
}

func encode(m Message, now time.Time) ([]byte, error) {
	e := envelope{Version: version, Kind: m.kind()}
	chain := func(c Chain) wireChain {
		path := convert(c.Path, func(d addressing.Domain) string { return string(d) })
		hops := convert(c.Hops, func(h Hop) wireHop {
			return wireHop{h.Tags, h.Cost, uint16(min(h.MTU, MaxMTU)), h.LinkTags, h.Draining, h.Risk}
		})
		return wireChain{packPrefix(c.Prefix), path, string(c.Peer), hops, until(c.Expires, now), []byte(c.Proof)}
	}
	record := func(r Record) wireRecord {
		return wireRecord{string(r.From), string(r.To), r.Up, convert(r.Forward, packPrefix), convert(r.Back, packPrefix), []byte(r.Proof)}
	}
	switch m := m.(type) {
	case Hello:
		if e.From, e.To, e.Role, e.Proof = string(m.From), string(m.To), string(m.Role), []byte(m.Proof); !m.Clock.IsZero() {
			e.Clock = m.Clock.Unix()
		}
	case Offer:
		e.Chains = convert(m.Chains, chain)
	case Request:
		e.Prefixes = convert(m.Prefixes, packPrefix)
	case Allocation:
		e.Prefixes = convert(m.Prefixes, packPrefix)
	case Notice:
		e.Ends, e.Proof = until(m.Ends, now), []byte(m.Proof)
	case Assignment:
		e.Block, e.Chains = m.Block, convert(m.Chains, chain)
	case Transits:
		e.Transits = convert(m.Offers, func(t Transit) [2]wireChain { return [2]wireChain{chain(t.Near), chain(t.Far)} })
	case Services:
		e.Services = m.Body
	case Topology:
		e.Set = convert(m.Set, record)
		e.Forget = convert(m.Forget, func(l Link) wireRecord { return record(Record{Link: l}) })
	}
	return cbor.Marshal(e)
}

// packPrefix gives the length in bits, then the bytes that it covers.
func packPrefix(p netip.Prefix) []byte {
	return append([]byte{byte(p.Bits())}, p.Addr().AsSlice()[:(p.Bits()+7)/8]...)
}

func convert[From, To any](in []From, f func(From) To) []To {
	out := slices.Grow([]To(nil), len(in))
	for _, v := range in {
		out = append(out, f(v))
	}
	return out
}

// decode accepts only messages that are well formed and within the limits.
func decode(data []byte, now time.Time) (Message, error) {
	mode, err := cbor.DecOptions{
		MaxNestedLevels: 8, MaxArrayElements: MaxRecords, MaxMapPairs: 32,
		DupMapKey: cbor.DupMapKeyEnforcedAPF, IndefLength: cbor.IndefLengthForbidden, TagsMd: cbor.TagsForbidden,
	}.DecMode()
	if err != nil {
		return nil, err
	}
	var e envelope
	if err := mode.Unmarshal(data, &e); err != nil || e.Version != version {
		return nil, cmp.Or(format.CheckCBOR("the TIPP message", data, version), err, errors.New("it has no version"))
	}
	d := decoder{now: now}
	m := d.message(e)
	if d.err != nil {
		return nil, d.err
	}
	return m, nil
}

// decoder keeps the first error, so that each field is one expression.
type decoder struct {
	now time.Time
	err error
}

func (d *decoder) check(err error) {
	if d.err == nil {
		d.err = err
	}
}

func (d *decoder) message(e envelope) Message {
	switch e.Kind {
	case kindHello:
		h := Hello{From: d.domain(e.From), Role: Relationship(e.Role), Proof: d.statement(e.Proof)}
		if e.Clock != 0 {
			h.Clock = time.Unix(e.Clock, 0)
		}
		if e.To != "" {
			h.To = d.domain(e.To)
		}
		if h.Role.Inverse() == "" {
			d.check(fmt.Errorf("unknown role %.20q", e.Role))
		}
		return h
	case kindOffer:
		return Offer{bounded(d, "prefixes", MaxChains, e.Chains, d.chain)}
	case kindRequest:
		return Request{d.prefixes(e.Prefixes)}
	case kindAllocation:
		return Allocation{d.prefixes(e.Prefixes)}
	case kindNotice:
		return Notice{e.Ends.from(d.now), d.statement(e.Proof)}
	case kindAssignment:
		return Assignment{e.Block, bounded(d, "prefixes", MaxHostChains, e.Chains, d.chain)}
	case kindTransits:
		return Transits{bounded(d, "transits", MaxTransits, e.Transits, d.transit)}
	case kindServices:
		return Services{e.Services}
	case kindTopology:
		link := func(r wireRecord) Link { return d.record(r).Link }
		return Topology{convert(e.Set, d.record), convert(e.Forget, link)}
	}
	d.check(fmt.Errorf("unknown message type %d", e.Kind))
	return nil
}

func bounded[From, To any](d *decoder, what string, limit int, in []From, f func(From) To) []To {
	if len(in) > limit {
		d.check(fmt.Errorf("a list has %d %s; the limit is %d", len(in), what, limit))
		return nil
	}
	return convert(in, f)
}

func (d *decoder) domain(s string) addressing.Domain {
	name, err := addressing.ParseDomain(s)
	d.check(err)
	return name
}

func (d *decoder) prefixes(in [][]byte) []netip.Prefix {
	return bounded(d, "prefixes", MaxChains, in, d.prefix)
}

func (d *decoder) prefix(b []byte) netip.Prefix {
	if len(b) == 0 || b[0] > addressing.MaxPrefixBits || len(b)-1 != (int(b[0])+7)/8 {
		d.check(fmt.Errorf("%.20x is not a prefix of at most %d bits", b, addressing.MaxPrefixBits))
		return netip.Prefix{}
	}
	var addr [16]byte
	copy(addr[:], b[1:])
	p := netip.PrefixFrom(netip.AddrFrom16(addr), int(b[0]))
	if p != p.Masked() {
		d.check(fmt.Errorf("prefix %s has bits set past its length", p))
	}
	return p
}

func (d *decoder) chain(w wireChain) Chain {
	c := Chain{
		Segment: addressing.Segment{Prefix: d.prefix(w.Prefix), Path: convert(w.Path, d.domain), Peer: addressing.Domain(w.Peer)},
		Hops: convert(w.Hops, func(h wireHop) Hop {
			return Hop{tagSet(h.Tags), h.Risk, h.Cost, h.Draining, int(h.MTU), tagSet(h.LinkTags)}
		}),
		Expires: w.Expires.from(d.now),
		Proof:   Proof(w.Proof),
	}
	d.check(c.Validate())
	return c
}

func (d *decoder) record(w wireRecord) Record {
	return Record{Link{d.domain(w.From), d.domain(w.To)}, w.Up, d.prefixes(w.Forward), d.prefixes(w.Back), d.statement(w.Proof)}
}

func (d *decoder) statement(b []byte) Proof {
	if len(b) > maxStatement {
		d.check(fmt.Errorf("a statement has %d bytes; the limit is %d", len(b), maxStatement))
	}
	return Proof(b)
}

func (d *decoder) transit(w [2]wireChain) Transit {
	t := Transit{d.chain(w[0]), d.chain(w[1])}
	d.check(t.Validate())
	return t
}
