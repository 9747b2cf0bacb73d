package firewall

import (
	"bytes"
	"encoding/binary"
	"net"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// match is whether a packet passes one of a rule's tests.
type match int

const (
	no match = iota
	maybe
	yes
)

func matchIf(holds bool) match {
	if holds {
		return yes
	}
	return no
}

// rule returns a rule's verdict, which is continue if it does not match, and whether it surely does.
func (w *walk) rule(steps []expr.Any) (verdict expr.Verdict, certain bool) {
	registers, least := map[uint32][]byte{}, yes // nil is unknown
	for _, step := range steps {
		m := yes
		verdict.Kind = expr.VerdictContinue
		switch e := step.(type) {
		case *expr.Meta:
			if !e.SourceRegister {
				registers[e.Register] = w.packet.meta(e.Key)
			}
		case *expr.Payload:
			registers[e.DestRegister] = w.packet.payload(e)
		case *expr.Ct:
			if registers[e.Register] = nil; e.Key == expr.CtKeySTATE {
				registers[e.Register] = number(expr.CtStateBitNEW)
			} else if e.Key == expr.CtKeySTATUS { // nothing has been seen, or translated
				registers[e.Register] = number(0)
			}
		case *expr.Bitwise:
			registers[e.DestRegister] = masked(registers[e.SourceRegister], e)
		case *expr.Cmp:
			m = compare(registers[e.Register], e.Op, e.Data)
		case *expr.Range:
			m = min(compare(registers[e.Register], expr.CmpOpGte, e.FromData), compare(registers[e.Register], expr.CmpOpLte, e.ToData))
			if e.Op == expr.CmpOpNeq {
				m = yes - m
			}
		case *expr.Lookup:
			m, verdict = w.lookUp(e, registers[e.SourceRegister])
		case *expr.Match:
			m = w.packet.extension(e)
		case *expr.Verdict:
			verdict = *e
		case *expr.Reject:
			verdict.Kind = expr.VerdictDrop
		case *expr.Target:
			if e.Name == "REJECT" {
				verdict.Kind = expr.VerdictDrop
			}
		case *expr.Limit:
			m = matchIf(!e.Over)
		case *expr.Counter, *expr.Log, *expr.Objref:
		default:
			clear(registers) // it may have filled any
			m = maybe
		}
		if least = min(least, m); least == no {
			break
		} else if verdict.Kind != expr.VerdictContinue {
			return verdict, least == yes
		}
	}
	return expr.Verdict{Kind: expr.VerdictContinue}, false
}

func number(n uint32) []byte { return binary.NativeEndian.AppendUint32(nil, n) }

func (p Packet) meta(key expr.MetaKey) []byte {
	device := p.In
	if key == expr.MetaKeyOIF || key == expr.MetaKeyOIFNAME {
		device = p.Out
	}
	switch key {
	case expr.MetaKeyNFPROTO:
		return []byte{byte(p.family())}
	case expr.MetaKeyL4PROTO:
		return []byte{p.Protocol}
	case expr.MetaKeyIIFNAME, expr.MetaKeyOIFNAME:
		if device != "" {
			return append([]byte(device), make([]byte, max(0, unix.IFNAMSIZ-len(device)))...)
		}
	case expr.MetaKeyIIF, expr.MetaKeyOIF:
		if found, err := net.InterfaceByName(device); err == nil {
			return number(uint32(found.Index))
		}
	}
	return nil
}

func (p Packet) payload(e *expr.Payload) []byte {
	const portAt = 2
	protocolAt := uint32(6)
	if p.IPv4 {
		protocolAt = 9
	}
	if e.Base == expr.PayloadBaseNetworkHeader && e.Offset == protocolAt && e.Len == 1 {
		return []byte{p.Protocol}
	} else if e.Base == expr.PayloadBaseTransportHeader && e.Offset == portAt && e.Len == 2 {
		return binary.BigEndian.AppendUint16(nil, p.Port)
	}
	return nil
}

func masked(value []byte, e *expr.Bitwise) (result []byte) {
	for i := 0; len(value) >= len(e.Mask) && i < min(len(e.Mask), len(e.Xor)); i++ {
		result = append(result, value[i]&e.Mask[i]^e.Xor[i])
	}
	return result
}

func compare(value []byte, op expr.CmpOp, with []byte) match {
	if len(value) < len(with) {
		return maybe
	}
	order := bytes.Compare(value[:len(with)], with)
	return matchIf(map[expr.CmpOp]bool{
		expr.CmpOpEq: order == 0, expr.CmpOpNeq: order != 0,
		expr.CmpOpLt: order < 0, expr.CmpOpLte: order <= 0, expr.CmpOpGt: order > 0, expr.CmpOpGte: order >= 0,
	}[op])
}

// lookUp searches a set, or a map of verdicts.
func (w *walk) lookUp(e *expr.Lookup, key []byte) (match, expr.Verdict) {
	verdict, isMap := expr.Verdict{Kind: expr.VerdictContinue}, e.IsDestRegSet && e.DestRegister == unix.NFT_REG_VERDICT
	set, err := w.conn.GetSetByName(w.table, e.SetName)
	var elements []nftables.SetElement
	if err == nil && key != nil {
		elements, err = w.conn.GetSetElements(set)
	}
	if err != nil || key == nil || len(elements) > 0 && len(elements[0].Key) != len(key) { // a concatenation is longer
		if isMap {
			verdict.Kind = expr.VerdictAccept
		}
		return maybe, verdict
	}
	// An interval runs from its element to the next, and one may start where another ends.
	var found *nftables.SetElement
	for i, element := range elements {
		if order := bytes.Compare(element.Key, key); order > 0 || order < 0 && !set.Interval {
			continue
		} else if found == nil || bytes.Compare(element.Key, found.Key) > 0 || slices.Equal(element.Key, found.Key) && found.IntervalEnd {
			found = &elements[i]
		}
	}
	in := found != nil && !found.IntervalEnd
	if in && isMap {
		verdict = verdictOf(found.Val)
	}
	return matchIf(in != e.Invert), verdict
}

func verdictOf(value []byte) expr.Verdict {
	verdict := expr.Verdict{Kind: expr.VerdictContinue}
	for attributes, err := netlink.NewAttributeDecoder(value); err == nil && attributes.Next(); {
		if attributes.ByteOrder = binary.BigEndian; attributes.Type() == unix.NFTA_VERDICT_CODE {
			verdict.Kind = expr.VerdictKind(attributes.Int32())
		} else if attributes.Type() == unix.NFTA_VERDICT_CHAIN {
			verdict.Chain = attributes.String()
		}
	}
	return verdict
}
