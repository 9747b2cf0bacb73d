package wire

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel/nft"
)

// OwnHopLimit is what the lab's routers give their own packets. No packet that
// they forward can have it.
const OwnHopLimit = 255

// Faults is what is wrong with a wire.
type Faults struct {
	Silent bool
	// Traps is set at an end whose router harms what it forwards. That end must be armed.
	Traps [2]*Trap
	// Router is set on a LAN, where frames from other hosts are not forwarded ones.
	Router net.HardwareAddr
}

// Connect installs the rules that carry frames from each end to the other.
func (w Wire) Connect(conn *nftables.Conn, faults Faults) error {
	table := nft.Table{Netdev: true}
	for end := range 2 {
		next := w.index(1 - end)
		if w.Relays[end] != 0 {
			table.Chains = append(table.Chains, ingress(w.relay(end), forward(next)))
			next = w.Relays[end]
		}
		table.Chains = append(table.Chains, ingress(w.name(end), w.rules(faults, end, forward(next))...))
		if trap := faults.Traps[end]; trap != nil && !trap.dropsAll() {
			table.Chains = append(table.Chains, w.trapChains(end, *trap, next)...)
		}
	}
	return nft.Replace(conn, fmt.Sprint("wire", w.Number), table)
}

func ingress(device string, rules ...nft.Rule) nft.Chain {
	return nft.Chain{Name: device, Device: device, Type: nftables.ChainTypeFilter, Hook: nftables.ChainHookIngress, Rules: rules}
}

func (w Wire) rules(faults Faults, end int, pass nft.Rule) []nft.Rule {
	if faults.Silent || w.OneWay && end == 1 {
		return []nft.Rule{nft.Drop()}
	}
	var rules []nft.Rule
	if w.Loss > 0 {
		rules = append(rules, nft.When(chance(w.Loss), nft.Drop()))
	}
	trap, forwarded := faults.Traps[end], nft.Drop()
	if trap == nil {
		return append(rules, pass)
	} else if !trap.dropsAll() {
		forwarded = forward(w.sieveIndex(end))
	}
	if faults.Router != nil {
		sender := nft.Field{Base: expr.PayloadBaseLLHeader, Offset: 6, Len: 6}
		rules = append(rules, nft.When(sender.Compare(expr.CmpOpNeq, faults.Router...), pass))
	}
	hopLimit := nft.Field{Base: expr.PayloadBaseNetworkHeader, Offset: 7, Len: 1}
	return append(rules, nft.When(hopLimit.Is(OwnHopLimit), pass), nft.When(nft.Source().In(netip.MustParsePrefix("fe80::/10")), pass), forwarded)
}

// chance matches a share of the packets, at random.
func chance(share float64) nft.Rule {
	const million = 1_000_000
	return nft.Rule{
		&expr.Numgen{Register: 1, Modulus: million, Type: unix.NFT_NG_RANDOM},
		&expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 4, Size: 4},
		&expr.Cmp{Op: expr.CmpOpLt, Register: 1, Data: binary.BigEndian.AppendUint32(nil, uint32(share*million))},
	}
}

func copyTo(index int) nft.Rule {
	return nft.Rule{&expr.Immediate{Register: 1, Data: nft.Number(index)}, &expr.Dup{RegDev: 1, IsRegDevSet: true}}
}

// forward sends a copy on, and drops the original: the library lacks "fwd".
func forward(index int) nft.Rule {
	return append(copyTo(index), &expr.Verdict{Kind: expr.VerdictDrop})
}
