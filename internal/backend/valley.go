//go:build linux

package backend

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
// addresses for transit. What they accept is routed into the swap.
func valleyRules() []nft.Rule {
	at := func(offset, length uint32) nft.Field {
		return nft.Field{Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: length}
	}
	out, onward := at(valley.OtherPairAt, 16), at(valley.OtherPairAt+16, 16)
	left := at(valley.LeftAt, 1)
	return []nft.Rule{
		nft.When(at(valley.NextHeaderAt, 1).Is(unix.IPPROTO_ICMPV6), isError(), nft.Accept()), // for the daemon to relay
		nft.When(at(valley.NextHeaderAt, 1).Compare(expr.CmpOpNeq, unix.IPPROTO_ROUTING), notOffered.drop()),
		nft.When(at(valley.TypeAt, 1).Compare(expr.CmpOpNeq, valley.Type), notOffered.drop()),
		nft.When(at(valley.VersionAt, 1).Compare(expr.CmpOpNeq, valley.Version), headerVersion.drop()),
		nft.When(at(valley.LengthAt, 1).Compare(expr.CmpOpNeq, valley.Size/8-1), headerTooLong.drop()),
		nft.When(left.Compare(expr.CmpOpGt, 1), headerTooLong.drop()),
		nft.When(left.Is(0), headerLoops.drop()),
		nft.When(nft.InSet(valleySet, onward), headerLoops.drop()),
		nft.When(nft.InSet(offerSet, nft.Known(expr.MetaKeyIIF), nft.Destination(), out), nft.Accept()),
		notOffered.drop(),
	}
}

// swapRules are for packets that are being forwarded, into the swap and out of it.
func (p plan) swapRules() []nft.Rule {
	into, outOf := nft.Meta(expr.MetaKeyOIF, nft.Number(p.swap.In)...), nft.Meta(expr.MetaKeyIIF, nft.Number(p.swap.Out)...)
	return []nft.Rule{
		// Without the program, a packet would go round.
		nft.When(into, outOf, notOffered.drop()),
		// An interface that is no neighbour's has had no check yet.
		nft.When(into, nft.Goto("transit")),
		// A swapped packet reaches nobody but the offer's other neighbour.
		nft.When(nft.InSet(valleySet, nft.Source()), nft.NotInSet(exitSet, nft.Source(), nft.Known(expr.MetaKeyOIF)), notOffered.drop()),
	}
}
