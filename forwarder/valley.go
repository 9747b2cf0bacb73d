//go:build linux

package forwarder

import (
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/kernel/nft"
	"github.com/nira/nira/internal/valley"
)

// Valley lets a packet that comes from one neighbour to the address In leave for another,
// from the address Out. Its routing header says so, and where it is going.
type Valley struct {
	From, To addressing.Domain
	In, Out  netip.Addr
}

const (
	valleySet = "valley"  // our addresses for transit
	offerSet  = "offered" // interface, address in, address out
	exitSet   = "exits"   // address out, interface
)

func (p plan) valleySets() []nft.Set {
	address, index := nftables.TypeIP6Addr, nftables.TypeIFIndex
	own := nft.Set{Name: valleySet, Type: address}
	offers := nft.Set{Name: offerSet, Type: nftables.MustConcatSetType(index, address, address)}
	exits := nft.Set{Name: exitSet, Type: nftables.MustConcatSetType(address, index)}
	for _, v := range p.ports.Valleys {
		own.Put(nil, v.In.AsSlice())
		own.Put(nil, v.Out.AsSlice())
		for _, from := range p.indexes(v.From) {
			offers.Put(nil, from, v.In.AsSlice(), v.Out.AsSlice())
		}
		for _, to := range p.indexes(v.To) {
			exits.Put(nil, v.Out.AsSlice(), to)
		}
	}
	return []nft.Set{own, offers, exits}
}

// valleyRules take a packet that has passed the ingress check, and is for one of our
// addresses for transit. Being in the kernel, they outlive the daemon.
func valleyRules() []nft.Rule {
	at := func(offset, length uint32) nft.Field {
		return nft.Field{Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: length}
	}
	pairs := []nft.Field{nft.Source(), nft.Destination(), at(valley.OtherPairAt, 16), at(valley.OtherPairAt+16, 16)}
	swap := nft.Read(pairs[2], pairs[3], pairs[0], pairs[1])
	for i, field := range pairs {
		swap = append(swap, &expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: uint32(1 + i), Base: field.Base, Offset: field.Offset, Len: field.Len})
	}
	left := at(valley.LeftAt, 1)
	return []nft.Rule{
		nft.When(at(valley.NextHeaderAt, 1).Is(unix.IPPROTO_ICMPV6), isError(), nft.Accept()), // for the daemon to relay
		nft.When(at(valley.NextHeaderAt, 1).Compare(expr.CmpOpNeq, unix.IPPROTO_ROUTING), notOffered.drop()),
		nft.When(at(valley.TypeAt, 1).Compare(expr.CmpOpNeq, valley.Type), notOffered.drop()),
		nft.When(at(valley.LengthAt, 1).Compare(expr.CmpOpNeq, valley.Size/8-1), headerTooLong.drop()),
		nft.When(left.Compare(expr.CmpOpGt, 1), headerTooLong.drop()),
		nft.When(left.Is(0), headerLoops.drop()),
		nft.When(nft.InSet(valleySet, pairs[3]), headerLoops.drop()),
		nft.When(nft.InSet(offerSet, nft.Known(expr.MetaKeyIIF), pairs[1], pairs[2]), swap, nft.Value([]byte{0}), left.Overwrite(), nft.Accept()),
		notOffered.drop(),
	}
}

// exitRule keeps a swapped packet from reaching anyone but the offer's other neighbour.
func exitRule() nft.Rule {
	return nft.When(nft.InSet(valleySet, nft.Source()), nft.NotInSet(exitSet, nft.Source(), nft.Known(expr.MetaKeyOIF)), notOffered.drop())
}
