package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"

	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel"
	"github.com/nira/nira/internal/kernel/nft"
)

const (
	// HeaderSize is that of IPv6, and so of the smallest packet.
	HeaderSize = 40
	// firstSieve keeps the sieves' interface indexes apart from the wires'.
	firstSieve = 1_000_000
)

// Trap picks from the packets that a router forwards, and harms them. A packet
// must match each selector that is set. The zero Trap drops them all.
type Trap struct {
	// Port is the source's or the destination's, in one of Protocols.
	Port      uint16         `json:"port,omitempty"`
	Protocols []byte         `json:"protocols,omitempty"`
	Larger    int            `json:"larger,omitempty"`
	Sources   []netip.Prefix `json:"sources,omitempty"`
	Share     float64        `json:"share,omitempty"`

	Duplicate bool `json:"duplicate,omitempty"`
	// Relayed packets go to a TAP, for Relay to delay or corrupt.
	Relayed bool `json:"relayed,omitempty"`
}

func (t Trap) dropsAll() bool {
	return t.Port == 0 && t.Larger == 0 && len(t.Sources) == 0 && t.Share == 0 && !t.Duplicate && !t.Relayed
}

// A veth passes trains of packets as one, with their checksums unfinished. A
// sieve is a veth pair that does not, so the packets that leave it are real.
func (w Wire) sieve(end int) string   { return w.name(end) + "-sieve" }
func (w Wire) sifted(end int) string  { return w.name(end) + "-sifted" }
func (w Wire) snare(end int) string   { return w.name(end) + "-snare" }
func (w Wire) sieveIndex(end int) int { return firstSieve + 2*w.Number + end }

// Arm makes the interfaces that a trap at one end needs. It returns the file
// that Relay must serve, if the trap is relayed.
func (w *Wire) Arm(end int, t Trap) (tap *os.File, err error) {
	if t.dropsAll() {
		return nil, nil
	}
	attributes := netlink.NewLinkAttrs()
	attributes.Name, attributes.Index, attributes.MTU, attributes.Flags = w.sieve(end), w.sieveIndex(end), w.MTU, net.FlagUp
	attributes.NumTxQueues, attributes.NumRxQueues = 1, 1
	veth := netlink.NewVeth(attributes)
	veth.PeerName = w.sifted(end)
	if err := netlink.LinkAdd(veth); err != nil {
		return nil, fmt.Errorf("making the veth pair %s: %w", veth.Name, err)
	}
	sifted, err := netlink.LinkByName(veth.PeerName)
	if err != nil {
		return nil, err
	}
	// Segmentation offload goes with that of checksums.
	if err = errors.Join(kernel.SetOffload(veth.Name, unix.ETHTOOL_STXCSUM, false), netlink.LinkSetUp(sifted)); err == nil && t.Relayed {
		tap, w.Snares[end], err = kernel.OpenTUN(w.snare(end), unix.IFF_TAP, w.MTU)
	}
	return tap, err
}

// Disarm removes what Arm made, if anything. A TAP goes with its relay.
func (w *Wire) Disarm(end int) error {
	w.Snares[end] = 0
	if err := netlink.LinkDel(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: w.sieveIndex(end)}}); !errors.Is(err, unix.ENODEV) {
		return err
	}
	return nil
}

// trapChains take frames from an end's sieve to the next interface.
func (w Wire) trapChains(end int, t Trap, next int) (chains []nft.Chain) {
	harm := nft.Drop()
	if t.Duplicate {
		harm = nft.When(copyTo(next), forward(next))
	} else if t.Relayed {
		harm, chains = forward(w.Snares[end]), []nft.Chain{ingress(w.snare(end), forward(next))}
	}
	if t.Share > 0 {
		harm = nft.When(chance(t.Share), harm)
	}
	// A packet that has several matches still has one chance.
	picked := nft.Chain{Name: w.name(end) + "-picked", Rules: []nft.Rule{harm, forward(next)}}
	var rules []nft.Rule
	for _, match := range t.matches() {
		rules = append(rules, nft.When(match, nft.Goto(picked.Name)))
	}
	return append(chains, picked, ingress(w.sifted(end), append(rules, forward(next))...))
}

// matches returns each way in which a packet can match all the selectors but Share.
func (t Trap) matches() []nft.Rule {
	all := []nft.Rule{nil}
	if t.Larger > 0 {
		payloadLength := nft.Field{Base: expr.PayloadBaseNetworkHeader, Offset: 4, Len: 2}
		all[0] = payloadLength.Compare(expr.CmpOpGt, binary.BigEndian.AppendUint16(nil, uint16(t.Larger-HeaderSize))...)
	}
	var sources, ports []nft.Rule
	for _, prefix := range t.Sources {
		sources = append(sources, nft.Source().In(prefix))
	}
	port := binary.BigEndian.AppendUint16(nil, t.Port)
	for _, protocol := range t.Protocols {
		ports = append(ports, nft.When(nft.Protocol(protocol), nft.Transport(0, 2).Is(port...)), nft.When(nft.Protocol(protocol), nft.Transport(2, 2).Is(port...)))
	}
	return narrow(narrow(all, sources), ports)
}

// narrow requires one of some choices too, if there are any.
func narrow(matches, choices []nft.Rule) (narrowed []nft.Rule) {
	if len(choices) == 0 {
		return matches
	}
	for _, match := range matches {
		for _, choice := range choices {
			narrowed = append(narrowed, nft.When(match, choice))
		}
	}
	return narrowed
}
