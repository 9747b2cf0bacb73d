package kernel

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Rule is an IPv6 policy rule. A selector that is not set matches any packet. The kernel removes the first rule
// that has at least the selectors of the request, so of two with one Priority neither may have all the other's.
type Rule struct {
	Priority uint32
	From, To netip.Prefix
	// DSCP counts only with ByDSCP. To select 0 takes Linux 6.12.
	DSCP     uint8
	ByDSCP   bool
	Protocol uint8
	// Own selects the machine's own packets, and the lookups of nftables.
	Own bool
	// Table is where to look, and Goto the priority to skip to. A rule with neither is only somewhere to land.
	Table, Goto uint32
}

const (
	// Offsets in struct fib_rule_hdr, which is otherwise laid out as a route's.
	ruleTOS, ruleAction = 3, 7
	// ruleDSCP is FRA_DSCP.
	ruleDSCP = 25
	// ecnBits follow the DSCP in a traffic class.
	ecnBits = 2
)

func (k *Keeper) applyRules(list func() ([]Rule, error), want []Rule) (int, error) {
	have, err := list()
	if err != nil {
		return 0, fmt.Errorf("listing policy rules: %w", err)
	}
	return reconcile(have, want, func(r Rule) Rule { return r },
		func(r Rule) error { return k.changeRule(unix.RTM_NEWRULE, netlink.Create, r) },
		func(r Rule) error { return k.changeRule(unix.RTM_DELRULE, 0, r) })
}

func (k *Keeper) changeRule(kind netlink.HeaderType, flags netlink.HeaderFlags, r Rule) error {
	header, attributes := make([]byte, unix.SizeofRtMsg), netlink.NewAttributeEncoder()
	header[0], header[routeToBits], header[routeFromBits] = unix.AF_INET6, byte(max(0, r.To.Bits())), byte(max(0, r.From.Bits()))
	attributes.Uint32(unix.FRA_PRIORITY, r.Priority)
	attributes.Uint8(unix.FRA_PROTOCOL, k.mark.Protocol)
	for kind, prefix := range map[uint16]netip.Prefix{unix.FRA_DST: r.To, unix.FRA_SRC: r.From} {
		if prefix.IsValid() {
			attributes.Bytes(kind, prefix.Addr().AsSlice())
		}
	}
	if header[ruleTOS] = r.DSCP << ecnBits; r.ByDSCP && r.DSCP == 0 { // which the header takes for any
		attributes.Uint8(ruleDSCP, 0)
	}
	if r.Protocol != 0 {
		attributes.Uint8(unix.FRA_IP_PROTO, r.Protocol)
	}
	if r.Own {
		attributes.String(unix.FRA_IIFNAME, "lo")
	}
	if header[ruleAction] = unix.FR_ACT_NOP; r.Table != 0 {
		header[ruleAction] = unix.FR_ACT_TO_TBL
		attributes.Uint32(unix.FRA_TABLE, r.Table)
	} else if r.Goto != 0 {
		header[ruleAction] = unix.FR_ACT_GOTO
		attributes.Uint32(unix.FRA_GOTO, r.Goto)
	}
	if _, err := k.request(kind, flags|netlink.Acknowledge, header, attributes); err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("changing the policy rule %d: %w", r.Priority, err)
	}
	return nil
}

// rules lists those that have our protocol.
func (k *Keeper) rules() (rules []Rule, err error) {
	header := make([]byte, unix.SizeofRtMsg)
	header[0] = unix.AF_INET6
	messages, err := k.request(unix.RTM_GETRULE, netlink.Dump, header, netlink.NewAttributeEncoder())
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EAFNOSUPPORT) { // the kernel has no policy routing
		return nil, nil
	}
	for _, m := range messages {
		if r, protocol := readRule(m); protocol == k.mark.Protocol {
			rules = append(rules, r)
		}
	}
	return rules, err
}

func readRule(m netlink.Message) (r Rule, protocol uint8) {
	attributes, err := netlink.NewAttributeDecoder(m.Data[unix.SizeofRtMsg:])
	r.DSCP, r.ByDSCP = m.Data[ruleTOS]>>ecnBits, m.Data[ruleTOS] != 0
	for err == nil && attributes.Next() {
		addr, _ := netip.AddrFromSlice(attributes.Bytes())
		switch attributes.Type() {
		case unix.FRA_PRIORITY:
			r.Priority = attributes.Uint32()
		case unix.FRA_PROTOCOL:
			protocol = attributes.Uint8()
		case unix.FRA_DST:
			r.To = netip.PrefixFrom(addr, int(m.Data[routeToBits]))
		case unix.FRA_SRC:
			r.From = netip.PrefixFrom(addr, int(m.Data[routeFromBits]))
		case ruleDSCP:
			r.DSCP, r.ByDSCP = attributes.Uint8(), true
		case unix.FRA_IP_PROTO:
			r.Protocol = attributes.Uint8()
		case unix.FRA_IIFNAME:
			r.Own = true
		case unix.FRA_TABLE:
			r.Table = attributes.Uint32()
		case unix.FRA_GOTO:
			r.Goto = attributes.Uint32()
		}
	}
	return r, protocol
}
