package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Route is an IPv6 route. We speak rtnetlink ourselves,
// since the usual library cannot give a route a source prefix.
type Route struct {
	// To is zero for a default route, and From for a route from any source.
	To, From netip.Prefix
	// Link is the interface's index. Zero makes the route unreachable.
	Link int
	Via  netip.Addr
	// Source is the address that local programs get.
	Source netip.Addr
	// Backup ranks the route just below others of ours with its prefixes.
	Backup bool
	// First puts it ahead of the main table, where the destination counts before the
	// source. It is then in a table of ours, to which a rule sends packets by From.
	First bool
	// MTU and MinRTO, which is TCP's least wait to retransmit, are 0 for the default.
	MTU    int
	MinRTO time.Duration
}

func (k *Keeper) applyRoutes(list func() ([]Route, error), want []Route) (int, error) {
	have, err := list()
	if err != nil {
		return 0, fmt.Errorf("listing routes: %w", err)
	}
	return reconcile(have, want,
		func(r Route) Route { return Route{To: r.To, From: r.From, Backup: r.Backup, First: r.First} },
		func(r Route) error { return k.changeRoute(unix.RTM_NEWROUTE, netlink.Create|netlink.Replace, r) },
		func(r Route) error { return k.changeRoute(unix.RTM_DELROUTE, 0, r) })
}

// Offsets in struct rtmsg.
const (
	routeToBits   = 1
	routeFromBits = 2
	routeTable    = 4
	routeProtocol = 5
	routeType     = 7
	routeFlags    = 8
)

func (k *Keeper) routeHeader() []byte {
	header := make([]byte, unix.SizeofRtMsg)
	header[0], header[routeProtocol] = unix.AF_INET6, k.mark.Protocol
	return header
}

func (k *Keeper) changeRoute(kind netlink.HeaderType, flags netlink.HeaderFlags, r Route) error {
	header, attributes := k.routeHeader(), netlink.NewAttributeEncoder()
	header[routeToBits], header[routeFromBits] = byte(max(0, r.To.Bits())), byte(max(0, r.From.Bits()))
	header[routeType] = unix.RTN_UNREACHABLE
	if r.Link != 0 {
		header[routeType] = unix.RTN_UNICAST
		attributes.Uint32(unix.RTA_OIF, uint32(r.Link))
	}
	for kind, addr := range map[uint16]netip.Addr{unix.RTA_DST: r.To.Addr(), unix.RTA_SRC: r.From.Addr(), unix.RTA_GATEWAY: r.Via, unix.RTA_PREFSRC: r.Source} {
		if addr.IsValid() {
			attributes.Bytes(kind, addr.AsSlice())
		}
	}
	metric, table := k.mark.Metric, uint32(unix.RT_TABLE_MAIN)
	if r.First {
		table = k.mark.Metric
		if err := k.changeRule(kind == unix.RTM_NEWROUTE, r.From); err != nil {
			return err
		}
	}
	attributes.Uint32(unix.RTA_TABLE, table)
	if r.Backup {
		metric++
	}
	attributes.Uint32(unix.RTA_PRIORITY, metric)
	attributes.Nested(unix.RTA_METRICS, func(metrics *netlink.AttributeEncoder) error {
		metrics.Uint32(unix.RTAX_MTU, uint32(r.MTU))
		if r.MinRTO > 0 { // it counts only when locked
			metrics.Uint32(unix.RTAX_LOCK, 1<<unix.RTAX_RTO_MIN)
			metrics.Uint32(unix.RTAX_RTO_MIN, uint32(r.MinRTO.Milliseconds()))
		}
		return nil
	})
	if _, err := k.request(kind, flags|netlink.Acknowledge, header, attributes); err != nil && !errors.Is(err, unix.ESRCH) {
		return fmt.Errorf("changing the route %+v: %w", r, err)
	}
	return nil
}

// changeRule adds or removes the rule that sends a source to our table.
func (k *Keeper) changeRule(add bool, from netip.Prefix) error {
	header, attributes := make([]byte, unix.SizeofRtMsg), netlink.NewAttributeEncoder()
	header[0], header[routeFromBits], header[routeType] = unix.AF_INET6, byte(from.Bits()), unix.FR_ACT_TO_TBL
	attributes.Bytes(unix.FRA_SRC, from.Addr().AsSlice())
	attributes.Uint32(unix.FRA_TABLE, k.mark.Metric)
	attributes.Uint32(unix.FRA_PRIORITY, k.mark.Metric)
	kind, flags := netlink.HeaderType(unix.RTM_DELRULE), netlink.Acknowledge
	if add {
		kind, flags = unix.RTM_NEWRULE, flags|netlink.Create|netlink.Excl
	}
	if _, err := k.request(kind, flags, header, attributes); err != nil && !errors.Is(err, unix.EEXIST) && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("changing the rule for %s: %w", from, err)
	}
	return nil
}

// Routes lists ours. The kernel filters the dump by protocol.
func (k *Keeper) Routes() ([]Route, error) {
	messages, err := k.request(unix.RTM_GETROUTE, netlink.Dump, k.routeHeader(), netlink.NewAttributeEncoder())
	if err != nil {
		return nil, err
	}
	var routes []Route
	for _, m := range messages {
		attributes, err := netlink.NewAttributeDecoder(m.Data[unix.SizeofRtMsg:])
		if err != nil {
			return nil, err
		}
		r := Route{First: m.Data[routeTable] != unix.RT_TABLE_MAIN}
		var metric uint32
		for attributes.Next() {
			addr, _ := netip.AddrFromSlice(attributes.Bytes())
			switch attributes.Type() {
			case unix.RTA_DST:
				r.To = netip.PrefixFrom(addr, int(m.Data[routeToBits]))
			case unix.RTA_SRC:
				r.From = netip.PrefixFrom(addr, int(m.Data[routeFromBits]))
			case unix.RTA_GATEWAY:
				r.Via = addr
			case unix.RTA_PREFSRC:
				r.Source = addr
			case unix.RTA_OIF:
				r.Link = int(attributes.Uint32())
			case unix.RTA_PRIORITY:
				metric = attributes.Uint32()
			case unix.RTA_METRICS:
				attributes.Nested(r.readMetrics)
			}
		}
		if m.Data[routeType] == unix.RTN_UNREACHABLE {
			r.Link = 0
		}
		// The kernel also lists what it has learned of path MTUs, as clones.
		cloned := binary.NativeEndian.Uint32(m.Data[routeFlags:])&unix.RTM_F_CLONED != 0
		if r.Backup = metric == k.mark.Metric+1; !cloned && m.Data[routeProtocol] == k.mark.Protocol && (r.Backup || metric == k.mark.Metric) {
			routes = append(routes, r)
		}
	}
	return routes, nil
}

func (r *Route) readMetrics(metrics *netlink.AttributeDecoder) error {
	for metrics.Next() {
		switch metrics.Type() {
		case unix.RTAX_MTU:
			r.MTU = int(metrics.Uint32())
		case unix.RTAX_RTO_MIN:
			r.MinRTO = time.Duration(metrics.Uint32()) * time.Millisecond
		}
	}
	return nil
}
