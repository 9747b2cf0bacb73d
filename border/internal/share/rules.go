package share

import (
	"encoding/binary"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/kernel/nft"
	"github.com/nira/nira/internal/valley"
	"github.com/nira/nira/tipp"
)

// This file gives each packet its class, as its priority. A forwarded packet's comes from the
// interface that brought it, so nothing in a neighbour's packet has any say.

const (
	sharedSet      = "shared"
	lanSet         = "lan"
	entranceMap    = "entrances"   // interface to class
	valleyMap      = "valleys"     // our address for transit to class
	blockMap       = "blocks"      // a source's block to class
	subscriberMap  = "subscribers" // link-local address to class
	bgpPort        = 179
	bfdPort        = 3784
	blockInAddress = 12
)

func number32(n uint32) []byte { return binary.NativeEndian.AppendUint32(nil, n) }

// queue ends a rule with the class that comes before it.
func queue() nft.Rule {
	return nft.When(nft.Rule{&expr.Meta{Key: expr.MetaKeyPRIORITY, Register: 1, SourceRegister: true}}, nft.Accept())
}

func queueIn(class uint32) nft.Rule { return nft.When(nft.Value(number32(class)), queue()) }

// table touches only packets that leave by the shared interfaces.
func (n numbering) table(shared []int, links map[string]kernel.Link) nft.Table {
	if len(shared) == 0 {
		return nft.Table{}
	}
	unshared, fromLAN := nft.When(nft.NotInSet(sharedSet, nft.Known(expr.MetaKeyOIF)), nft.Accept()), nft.InSet(lanSet, nft.Known(expr.MetaKeyIIF))
	block := nft.Field{Base: nft.Source().Base, Offset: nft.Source().Offset + blockInAddress, Len: 2}
	cameTo := nft.Field{Base: nft.Source().Base, Offset: valley.OtherPairAt + nft.Source().Len, Len: nft.Destination().Len}
	bucket := nft.Rule{&expr.Hash{SourceRegister: 1, DestRegister: 1, Length: nft.Source().Len, Modulus: buckets, Offset: firstBucket, Type: expr.HashTypeJenkins}}
	forwarded := []nft.Rule{
		unshared,
		nft.When(nft.FromMap(entranceMap, nft.Known(expr.MetaKeyIIF)), queue()),
		nft.When(fromLAN, nft.FromMap(blockMap, block), queue()),
		nft.When(fromLAN, nft.Read(nft.Source()), bucket, queue()),
		// The swap hides the interface. But the address that the packet came to has been checked against that.
		nft.When(nft.Meta(expr.MetaKeyIIFNAME, []byte(valley.SwapOut+"\x00")...), nft.FromMap(valleyMap, cameTo), queue()),
		queueIn(strayClass),
	}
	// Only here is the interface of a local packet settled. Forwarded ones have one of our handles by now.
	const handleBits = 0xfff00000
	classed := nft.When(nft.Read(nft.Known(expr.MetaKeyPRIORITY)), nft.Rule{
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Mask: number32(handleBits), Xor: number32(0)},
		&expr.Cmp{Register: 1, Data: number32(shaper & handleBits)},
	}, nft.Accept())
	// After the operator's own rules, but before any translation of the source.
	filter, late := nftables.ChainTypeFilter, *nftables.ChainPrioritySELinuxLast
	return nft.Table{Sets: n.sets(shared, links), Chains: []nft.Chain{
		{Name: "on_link", Rules: controlRules()},
		{Name: "forwarded", Type: filter, Hook: nftables.ChainHookForward, Priority: late, Rules: forwarded},
		{Name: "own", Type: filter, Hook: nftables.ChainHookPostrouting, Priority: late, Rules: append([]nft.Rule{unshared, classed}, ownRules()...)},
	}}
}

func (n numbering) sets(shared []int, links map[string]kernel.Link) []nft.Set {
	exits := nft.Set{Name: sharedSet, Type: nftables.TypeIFIndex}
	lan := nft.Set{Name: lanSet, Type: nftables.TypeIFIndex}
	entrances := nft.Set{Name: entranceMap, Type: nftables.TypeIFIndex, Value: nftables.TypeClassID}
	valleys := nft.Set{Name: valleyMap, Type: nftables.TypeIP6Addr, Value: nftables.TypeClassID}
	blocks := nft.Set{Name: blockMap, Type: nftables.TypeInetService, Value: nftables.TypeClassID}
	subscribers := nft.Set{Name: subscriberMap, Type: nftables.TypeIP6Addr, Value: nftables.TypeClassID}
	for _, index := range shared {
		exits.Put(nil, nft.Number(index))
	}
	if link, ok := links[n.LAN]; ok {
		lan.Put(nil, nft.Number(link.Index))
	}
	enter := func(device string, class uint32) {
		if link, ok := links[device]; ok {
			entrances.Put(number32(class), nft.Number(link.Index))
		}
	}
	for i, neighbour := range n.Neighbours {
		for _, device := range neighbour.Interfaces {
			enter(device, n.classes[i])
		}
		for _, address := range neighbour.Valleys {
			valleys.Put(number32(n.classes[i]), address.AsSlice())
		}
	}
	for i, h := range n.Hosts {
		if h.Interface != "" {
			enter(h.Interface, hostClass(i))
			continue
		}
		if blocks.Put(number32(hostClass(i)), nft.Port(uint16(i+1))); h.Address.IsValid() {
			subscribers.Put(number32(hostClass(i)), h.Address.AsSlice())
		}
	}
	return []nft.Set{exits, lan, entrances, valleys, blocks, subscribers}
}

func toLinkLocal() nft.Rule { return nft.Destination().In(netip.MustParsePrefix("fe80::/10")) }

// ownRules sort what the border's machine sends.
func ownRules() []nft.Rule {
	const syn, rst, ack = 0x02, 0x04, 0x10
	flags := func(set byte) nft.Rule {
		return nft.When(nft.Protocol(unix.IPPROTO_TCP), nft.Read(nft.Transport(13, 1)), nft.Rule{
			&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 1, Mask: []byte{set}, Xor: []byte{0}}, &expr.Cmp{Register: 1, Data: []byte{set}},
		})
	}
	echoReply := nft.ICMP(ipv6.ICMPTypeEchoReply, ipv6.ICMPTypeEchoReply)
	return []nft.Rule{
		nft.When(nft.ICMP(0, ipv6.ICMPTypeEchoRequest-1), queueIn(errorClass)),
		nft.When(echoReply, toLinkLocal(), queueIn(linkEchoClass)),
		nft.When(echoReply, queueIn(replyClass)),
		nft.When(toLinkLocal(), nft.Jump("on_link")),
		nft.When(nft.Destination().In(netip.MustParsePrefix("ff02::/16")), nft.Jump("on_link")),
		nft.When(nft.ICMP(ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoRequest), queueIn(probeClass)),
		nft.When(nft.ICMP(ipv6.ICMPTypeRedirect, ipv6.ICMPTypeNodeInformationResponse), queueIn(replyClass)),
		nft.When(flags(rst), queueIn(replyClass)),
		nft.When(flags(syn|ack), queueIn(replyClass)),
		queueIn(borderClass),
	}
}

// controlRules take what is for the link itself, which nobody beyond it can provoke. But the LAN has
// many hosts, so each one's session has that host's queue; and anyone can make us solicit there.
func controlRules() []nft.Rule {
	source, destination := nft.SourcePort(), nft.DestinationPort()
	port := func(protocol byte, side nft.Field, number uint16) nft.Rule {
		return nft.When(nft.Protocol(protocol), side.Is(nft.Port(number)...))
	}
	control, onLAN := queueIn(controlClass), nft.InSet(lanSet, nft.Known(expr.MetaKeyOIF))
	discovery := nft.ICMP(ipv6.ICMPTypeRouterSolicitation, ipv6.ICMPTypeNeighborAdvertisement)
	return []nft.Rule{
		nft.When(onLAN, port(unix.IPPROTO_UDP, source, tipp.Port), nft.FromMap(subscriberMap, nft.Destination()), queue()),
		nft.When(onLAN, toLinkLocal(), discovery, control),
		nft.When(onLAN, nft.ICMP(ipv6.ICMPTypeRouterAdvertisement, ipv6.ICMPTypeRouterAdvertisement), control),
		nft.When(onLAN, nft.Return()),
		nft.When(nft.ICMP(ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeNeighborAdvertisement), control),
		nft.When(port(unix.IPPROTO_UDP, source, tipp.Port), control),
		nft.When(port(unix.IPPROTO_TCP, source, bgpPort), control),
		nft.When(port(unix.IPPROTO_TCP, destination, bgpPort), control),
		nft.When(port(unix.IPPROTO_UDP, destination, bfdPort), control),
	}
}
