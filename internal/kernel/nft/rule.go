package nft

import (
	"encoding/binary"
	"net"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Field is a place in a packet.
type Field struct {
	Base        expr.PayloadBase
	Offset, Len uint32
}

// Source is the IPv6 source address.
func Source() Field { return Field{expr.PayloadBaseNetworkHeader, 8, 16} }

// Destination is the IPv6 destination address.
func Destination() Field { return Field{expr.PayloadBaseNetworkHeader, 24, 16} }

// NextHeader is what follows the IPv6 header.
func NextHeader() Field { return Field{expr.PayloadBaseNetworkHeader, 6, 1} }

// Transport is a field of the transport header.
func Transport(offset, length uint32) Field {
	return Field{expr.PayloadBaseTransportHeader, offset, length}
}

func (f Field) load(register uint32) expr.Any {
	return &expr.Payload{DestRegister: register, Base: f.Base, Offset: f.Offset, Len: f.Len}
}

// Compare matches the field against a value.
func (f Field) Compare(op expr.CmpOp, value ...byte) Rule {
	return Rule{f.load(1), &expr.Cmp{Op: op, Register: 1, Data: value}}
}

// Is matches the field's value.
func (f Field) Is(value ...byte) Rule { return f.Compare(expr.CmpOpEq, value...) }

// Between matches a range, with both its ends.
func (f Field) Between(low, high []byte) Rule {
	return Rule{f.load(1), &expr.Range{Op: expr.CmpOpEq, Register: 1, FromData: low, ToData: high}}
}

// Head returns the first 4 bytes, for which the kernel has a fast path. "nft list"
// shows them only as numbers.
func (f Field) Head() Field { return Field{f.Base, f.Offset, 4} }

// Part returns some of the field's bytes.
func (f Field) Part(offset, length uint32) Field { return Field{f.Base, f.Offset + offset, length} }

// Masked gives the first bits of an address to the part that follows.
func (f Field) Masked(bits int) Rule {
	return Rule{f.load(1), &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: f.Len, Mask: net.CIDRMask(bits, 128)[:f.Len], Xor: make([]byte, f.Len)}}
}

// In matches an address in a prefix.
func (f Field) In(p netip.Prefix) Rule {
	return append(f.Masked(p.Bits()), &expr.Cmp{Register: 1, Data: p.Addr().AsSlice()[:f.Len]})
}

// Words gives the first bits of an address to the part that follows, from the nth register of 4 bytes on. The
// kernel has a fast path for that size. "nft list" shows them only as numbers.
func (f Field) Words(nth uint32, bits int) (rule Rule) {
	for at := 0; at < bits; at += 32 {
		register := unix.NFT_REG32_00 + nth + uint32(at/32)
		if rule = append(rule, Field{f.Base, f.Offset + uint32(at/8), 4}.load(register)); bits-at < 32 {
			rule = append(rule, &expr.Bitwise{SourceRegister: register, DestRegister: register, Len: 4, Mask: net.CIDRMask(bits-at, 32), Xor: make([]byte, 4)})
		}
	}
	return rule
}

// WordsOf returns a prefix as Words gives it.
func WordsOf(p netip.Prefix) []byte { return p.Addr().AsSlice()[:(p.Bits()+31)/32*4] }

// QuicklyIn is In, by way of Words.
func (f Field) QuicklyIn(p netip.Prefix) (rule Rule) {
	for at := 0; at < p.Bits(); at += 32 {
		word := Field{f.Base, f.Offset + uint32(at/8), 4}
		rule = When(rule, word.Words(0, min(32, p.Bits()-at)), Rule{&expr.Cmp{Register: 1, Data: p.Addr().AsSlice()[at/8:][:4]}})
	}
	return rule
}

// Set rewrites an address, and mends the transport checksum.
func (f Field) Set(addr netip.Addr) Rule { return When(Value(addr.AsSlice()), f.Rewrite()) }

// Rewrite is Set with the value that comes before it.
func (f Field) Rewrite() Rule {
	// The library sends the flag only with a header checksum, which IPv6 lacks.
	// So that is placed in the address, which then overwrites it.
	return Rule{&expr.Payload{
		OperationType: expr.PayloadWrite, SourceRegister: 1, Base: f.Base, Offset: f.Offset, Len: f.Len,
		CsumFlags: unix.NFT_PAYLOAD_L4CSUM_PSEUDOHDR, CsumType: expr.CsumTypeInet, CsumOffset: f.Offset,
	}}
}

// Overwrite is Rewrite with no regard for checksums.
func (f Field) Overwrite() Rule {
	return Rule{&expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: f.Base, Offset: f.Offset, Len: f.Len}}
}

// Value gives a constant to the part that follows.
func Value(data []byte) Rule { return Rule{&expr.Immediate{Register: 1, Data: data}} }

// Operand is something that a rule can read: a Field, a Known, FlowMark, Zero, Found or Mapped.
type Operand interface {
	load(register uint32) expr.Any
	size() uint32
}

func (f Field) size() uint32 { return f.Len }

// Known is something of up to 4 bytes that the kernel knows of a packet.
type Known expr.MetaKey

// Mark is the packet's firewall mark.
const Mark = Known(expr.MetaKeyMARK)

func (k Known) load(register uint32) expr.Any {
	return &expr.Meta{Key: expr.MetaKey(k), Register: register}
}
func (Known) size() uint32 { return 4 }

// FlowMark is the mark of the packet's conntrack entry.
type FlowMark struct{}

func (FlowMark) load(register uint32) expr.Any {
	return &expr.Ct{Key: expr.CtKeyMARK, Register: register}
}
func (FlowMark) size() uint32 { return 4 }

// Zero stands in a key for an operand of up to 4 bytes that a packet lacks.
type Zero struct{}

func (Zero) load(register uint32) expr.Any {
	return &expr.Immediate{Register: register, Data: make([]byte, 4)}
}
func (Zero) size() uint32 { return 4 }

// Found is the value, of 4 bytes, that FromMap has given. It can only start a key, and is still there after InSet.
type Found struct{}

func (Found) load(uint32) expr.Any { return nil }
func (Found) size() uint32         { return 4 }

// Mapped is a map's value, of 4 bytes. The rule goes no further if the key is missing.
type Mapped struct {
	Map string
	Key Known
}

func (m Mapped) load(register uint32) expr.Any { return m.Key.load(register) }
func (Mapped) size() uint32                    { return 4 }

// Read joins operands, each padded to 4 bytes, for the part that follows.
func Read(operands ...Operand) Rule {
	var rule Rule
	register := uint32(unix.NFT_REG32_00)
	for _, o := range operands {
		switch o := o.(type) {
		case Found:
			rule = When(rule, throughMark(register))
		case Mapped:
			rule = When(rule, Rule{o.load(register), &expr.Lookup{SourceRegister: register, SetName: o.Map, DestRegister: register, IsDestRegSet: true}}, throughMark(register))
		default:
			rule = append(rule, o.load(register))
		}
		register += (o.size() + 3) / 4
	}
	return rule
}

// throughMark leaves a register and the packet's mark as they were. "nft list" crashes on a key
// that has a map's value in it, unless that has been the mark.
func throughMark(register uint32) Rule {
	const spare = unix.NFT_REG32_15
	set := func(from uint32) expr.Any {
		return &expr.Meta{Key: expr.MetaKeyMARK, Register: from, SourceRegister: true}
	}
	return Rule{Mark.load(spare), set(register), Mark.load(register), set(spare)}
}

// InSet matches operands that, joined, are an element of a set.
func InSet(set string, key ...Operand) Rule {
	return append(Read(key...), &expr.Lookup{SourceRegister: 1, SetName: set})
}

// NotInSet is the opposite of InSet.
func NotInSet(set string, key ...Operand) Rule {
	return append(Read(key...), &expr.Lookup{SourceRegister: 1, SetName: set, Invert: true})
}

// FromMap matches a key of a map, and gives its value to the part that follows.
func FromMap(name string, key ...Operand) Rule {
	return append(Read(key...), &expr.Lookup{SourceRegister: 1, SetName: name, DestRegister: 1, IsDestRegSet: true})
}

// Choose finds a key's Choice in one map, and gives that number's verdict in another.
func Choose(choices, verdicts string, key ...Operand) Rule {
	return append(FromMap(choices, key...), &expr.Lookup{SourceRegister: unix.NFT_REG32_01, SetName: verdicts, IsDestRegSet: true})
}

// Choice encodes a number for Choose. It is in the second word, where "nft list" does not crash on
// it, but shows the key's second word in its place. Passing it through the mark would be slower.
func Choice(n int) []byte { return append(Number(0), Number(n)...) }

// ChoiceType is that of a Choice.
func ChoiceType() nftables.SetDatatype {
	return nftables.MustConcatSetType(nftables.TypeMark, nftables.TypeMark)
}

// SetMark sets the packet's mark to the value that comes before it.
func SetMark() Rule {
	return Rule{&expr.Meta{Key: expr.MetaKeyMARK, Register: 1, SourceRegister: true}}
}

// MarkFlow copies the packet's mark to its conntrack entry.
func MarkFlow() Rule {
	return append(Read(Mark), &expr.Ct{Key: expr.CtKeyMARK, Register: 1, SourceRegister: true})
}

// Goto leaves for another chain, and does not come back.
func Goto(chain string) Rule { return Rule{&expr.Verdict{Kind: expr.VerdictGoto, Chain: chain}} }

// Jump leaves for another chain, and comes back unless that gives a verdict.
func Jump(chain string) Rule { return Rule{&expr.Verdict{Kind: expr.VerdictJump, Chain: chain}} }

// Return leaves a chain for the one that jumped to it.
func Return() Rule { return Rule{&expr.Verdict{Kind: expr.VerdictReturn}} }

// Meta matches something that the kernel knows of a packet.
func Meta(key expr.MetaKey, value ...byte) Rule {
	return Rule{&expr.Meta{Key: key, Register: 1}, &expr.Cmp{Register: 1, Data: value}}
}

// Protocol matches the transport protocol.
func Protocol(number byte) Rule { return Meta(expr.MetaKeyL4PROTO, number) }

// Number encodes an interface index or a mark.
func Number(n int) []byte { return binary.NativeEndian.AppendUint32(nil, uint32(n)) }

// Accept ends the chain.
func Accept() Rule { return Rule{&expr.Verdict{Kind: expr.VerdictAccept}} }

// Drop counts the packet, and ends it.
func Drop() Rule { return Rule{&expr.Counter{}, &expr.Verdict{Kind: expr.VerdictDrop}} }

// Opening compares a TCP segment with one that has SYN and no ACK.
func Opening(op expr.CmpOp) Rule {
	const syn, ack = 0x02, 0x10
	return Rule{
		Transport(13, 1).load(1), &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 1, Mask: []byte{syn | ack}, Xor: []byte{0}},
		&expr.Cmp{Op: op, Register: 1, Data: []byte{syn}},
	}
}

// LaterFragment matches any fragment but the first.
func LaterFragment() Rule {
	return Rule{
		&expr.Exthdr{DestRegister: 1, Type: unix.IPPROTO_FRAGMENT, Offset: 2, Len: 2, Op: expr.ExthdrOpIpv6},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 2, Mask: []byte{0xff, 0xf8}, Xor: []byte{0, 0}},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: []byte{0, 0}},
	}
}

// NoExtensionHeader matches a packet whose first header names its protocol.
func NoExtensionHeader() (rule Rule) {
	for _, kind := range []byte{unix.IPPROTO_HOPOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_FRAGMENT, unix.IPPROTO_DSTOPTS} {
		rule = When(rule, NextHeader().Compare(expr.CmpOpNeq, kind))
	}
	return rule
}

// CountIn counts a packet in a set that has a timeout, under the key that was read.
func CountIn(set string) Rule {
	return Rule{&expr.Dynset{SrcRegKey: 1, SetName: set, Operation: unix.NFT_DYNSET_OP_UPDATE, Exprs: []expr.Any{&expr.Counter{}}}}
}
