package nft

import (
	"encoding/binary"

	"github.com/google/nftables/expr"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// SourcePort is that of TCP or UDP.
func SourcePort() Field { return Transport(0, 2) }

// DestinationPort is that of TCP or UDP.
func DestinationPort() Field { return Transport(2, 2) }

// Port encodes one.
func Port(n uint16) []byte { return binary.BigEndian.AppendUint16(nil, n) }

// ICMP matches a range of ICMPv6's types, with both its ends.
func ICMP(first, last ipv6.ICMPType) Rule {
	return When(Protocol(unix.IPPROTO_ICMPV6), Transport(0, 1).Between([]byte{byte(first)}, []byte{byte(last)}))
}

// FlowHas matches a packet whose conntrack entry has any of some bits, as in its state or its status.
func FlowHas(key expr.CtKey, bits uint32) Rule {
	return Rule{
		&expr.Ct{Key: key, Register: 1},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Mask: Number(int(bits)), Xor: Number(0)},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: Number(0)},
	}
}

// Reject counts the packet, and answers it with a Destination Unreachable of a code.
func Reject(code uint8) Rule {
	return Rule{&expr.Counter{}, &expr.Reject{Type: unix.NFT_REJECT_ICMP_UNREACH, Code: code}}
}
