package kernel

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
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
	// Table is set for one in a table to which only a State's Rules lead.
	Table uint32
	// MTU and MinRTO, which is TCP's least wait to retransmit, are 0 for the default.
	MTU    int
	MinRTO time.Duration
}

// applyRouting mends the main table first. It fills any other before a rule leads there, and
// empties it only once none does. Unless it has what the kernel is known to have, it asks.
func (k *Keeper) applyRouting(known, previous, want *State) (changes int, err error) {
	have := cmp.Or(known, &State{})
	if known == nil {
		if have.Routes, have.Tables, err = k.routes(); err != nil {
			return 0, fmt.Errorf("listing routes: %w", err)
		}
	}
	note := func(n int, failure error) { changes, err = changes+n, cmp.Or(err, failure) }
	note(reconcile(have.Routes, want.Routes, Route.key, k.setRoute, k.removeRoute))
	var stale []Route
	note(reconcile(have.Tables, want.Tables, Route.key, k.setRoute, func(r Route) error { stale = append(stale, r); return nil }))
	if known != nil {
		note(k.applyRules(func() ([]Rule, error) { return known.Rules, nil }, want.Rules))
	} else if k.mark.Rules && (previous == nil || len(previous.Rules)+len(want.Rules) > 0) {
		note(k.applyRules(k.rules, want.Rules))
	}
	for _, r := range stale {
		note(0, k.removeRoute(r))
	}
	return changes, err
}

func (r Route) key() Route {
	return Route{To: r.To, From: r.From, Backup: r.Backup, First: r.First, Table: r.Table}
}

func (k *Keeper) setRoute(r Route) error {
	return k.changeRoute(unix.RTM_NEWROUTE, netlink.Create|netlink.Replace, r)
}

func (k *Keeper) removeRoute(r Route) error { return k.changeRoute(unix.RTM_DELROUTE, 0, r) }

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
	if r.Via.IsGlobalUnicast() { // a rented server's router may be outside its prefix
		binary.NativeEndian.PutUint32(header[routeFlags:], unix.RTNH_F_ONLINK)
	}
	for kind, addr := range map[uint16]netip.Addr{unix.RTA_DST: r.To.Addr(), unix.RTA_SRC: r.From.Addr(), unix.RTA_GATEWAY: r.Via, unix.RTA_PREFSRC: r.Source} {
		if addr.IsValid() {
			attributes.Bytes(kind, addr.AsSlice())
		}
	}
	metric, table := k.mark.Metric, cmp.Or(r.Table, unix.RT_TABLE_MAIN)
	if r.First {
		table = k.mark.Metric
		if err := k.changeFirstRule(kind == unix.RTM_NEWROUTE, r.From); err != nil {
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
		all := netip.PrefixFrom(netip.IPv6Unspecified(), 0)
		return fmt.Errorf("changing the route to %s from %s, on interface %d: %w", cmp.Or(r.To, all), cmp.Or(r.From, all), r.Link, err)
	}
	return nil
}

// changeFirstRule adds or removes the rule that sends a source to our table.
func (k *Keeper) changeFirstRule(add bool, from netip.Prefix) error {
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

// Routes lists ours, but for those that have a Table.
func (k *Keeper) Routes() ([]Route, error) {
	routes, _, err := k.routes()
	return routes, err
}

// routes has the kernel filter the dump by protocol.
func (k *Keeper) routes() (routes, tables []Route, err error) {
	messages, err := k.request(unix.RTM_GETROUTE, netlink.Dump, k.routeHeader(), netlink.NewAttributeEncoder())
	for _, r := range readRoutes(messages) {
		switch r.Backup = r.Metric == k.mark.Metric+1; {
		case r.Protocol != k.mark.Protocol || !r.Backup && r.Metric != k.mark.Metric:
		case r.First && r.Table != k.mark.Metric:
			r.First = false
			tables = append(tables, r.Route)
		default:
			r.Table = 0
			routes = append(routes, r.Route)
		}
	}
	return routes, tables, err
}

// Listed is anyone's route. It always has its Table.
type Listed struct {
	Route
	Protocol uint8
	Metric   uint32
}

// AllRoutes lists the unicast routes of every table, with the lowest metric first.
func AllRoutes() ([]Listed, error) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Strict: true})
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	header := make([]byte, unix.SizeofRtMsg)
	header[0] = unix.AF_INET6
	messages, err := conn.Execute(netlink.Message{Header: netlink.Header{Type: unix.RTM_GETROUTE, Flags: netlink.Request | netlink.Dump}, Data: header})
	routes := readRoutes(slices.DeleteFunc(messages, func(m netlink.Message) bool { return m.Data[routeType] != unix.RTN_UNICAST }))
	slices.SortStableFunc(routes, func(a, b Listed) int { return cmp.Compare(a.Metric, b.Metric) })
	return routes, err
}

// readRoutes gives one for each next hop. It leaves out what the kernel has learned of path MTUs, which it lists as clones.
func readRoutes(messages []netlink.Message) (routes []Listed) {
	for _, m := range messages {
		attributes, err := netlink.NewAttributeDecoder(m.Data[unix.SizeofRtMsg:])
		if err != nil || binary.NativeEndian.Uint32(m.Data[routeFlags:])&unix.RTM_F_CLONED != 0 {
			continue
		}
		r, hops := Listed{Route: Route{First: m.Data[routeTable] != unix.RT_TABLE_MAIN}, Protocol: m.Data[routeProtocol]}, []byte(nil)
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
				r.Metric = attributes.Uint32()
			case unix.RTA_TABLE:
				r.Table = attributes.Uint32()
			case unix.RTA_METRICS:
				attributes.Nested(r.readMetrics)
			case unix.RTA_MULTIPATH:
				hops = attributes.Bytes()
			}
		}
		if m.Data[routeType] == unix.RTN_UNREACHABLE {
			r.Link = 0
		}
		routes = append(routes, r.byHop(hops)...)
	}
	return routes
}

// byHop reads a list of struct rtnexthop, each with its attributes.
func (r Listed) byHop(hops []byte) (routes []Listed) {
	if len(hops) == 0 {
		return []Listed{r}
	}
	for len(hops) >= unix.SizeofRtNexthop {
		size := min(len(hops), max(unix.SizeofRtNexthop, int(binary.NativeEndian.Uint16(hops))))
		attributes, _ := netlink.UnmarshalAttributes(hops[unix.SizeofRtNexthop:size]) // the kernel's are sound
		r.Link, r.Via, hops = int(binary.NativeEndian.Uint32(hops[4:])), netip.Addr{}, hops[size:]
		for _, a := range attributes {
			if a.Type == unix.RTA_GATEWAY {
				r.Via, _ = netip.AddrFromSlice(a.Data)
			}
		}
		routes = append(routes, r)
	}
	return routes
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
