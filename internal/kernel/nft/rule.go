package nft

import (
	"encoding/binary"
	"net"
	"net/netip"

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

// In matches an address in a prefix.
func (f Field) In(p netip.Prefix) Rule {
	mask := &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 16, Mask: net.CIDRMask(p.Bits(), 128), Xor: make([]byte, 16)}
	return Rule{f.load(1), mask, &expr.Cmp{Register: 1, Data: p.Addr().AsSlice()}}
}

// InSet matches addresses that, joined in order, are an element of a set.
func InSet(set string, addresses ...Field) Rule {
	var rule Rule
	for i, f := range addresses {
		rule = append(rule, f.load(uint32(1+i)))
	}
	return append(rule, &expr.Lookup{SourceRegister: 1, SetName: set})
}

// Set rewrites an address, and mends the transport checksum.
func (f Field) Set(addr netip.Addr) Rule {
	return Rule{
		&expr.Immediate{Register: 1, Data: addr.AsSlice()},
		&expr.Payload{
			OperationType: expr.PayloadWrite, SourceRegister: 1, Base: f.Base, Offset: f.Offset, Len: f.Len,
			// The library sends the flag only with a header checksum, which IPv6
			// lacks. So that is placed in the address, which then overwrites it.
			CsumFlags: unix.NFT_PAYLOAD_L4CSUM_PSEUDOHDR, CsumType: expr.CsumTypeInet, CsumOffset: f.Offset,
		},
	}
}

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
