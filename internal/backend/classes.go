//go:build linux

package backend

import (
	"fmt"
	"hash/crc32"
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/kernel"
)

// This file gives each class of traffic a table, and the policy rules that lead there.

const (
	// The route server's tables end below these, and "nira clean" knows of none above.
	firstClassTable, maxClasses = 6800, 200
	// The priorities of rules: ownRules, one for each filter, and lastRule.
	ownRules, lastRule = 6500, 6999
	maxFilters         = lastRule - ownRules - 1
)

// classes gives each table every route, so that one search serves a packet whichever way it leaves.
func (p plan) classes() (routes []kernel.Route, rules []kernel.Rule, err error) {
	if p.ports.Interior == nil || len(p.ports.Interior.Classes) == 0 {
		return nil, nil, nil
	}
	classes, filters := p.ports.Interior.Classes, 0
	for _, c := range classes {
		filters += len(c.Filters)
	}
	if len(classes) > maxClasses || filters > maxFilters {
		return nil, nil, fmt.Errorf("there are %d classes with %d filters, so all take the shortest path; keep to %d and %d", len(classes), filters, maxClasses, maxFilters)
	}
	// The router's own packets, and those of the domain's other routers, go on to the main table.
	rules = []kernel.Rule{{Priority: lastRule}, {Priority: ownRules, Own: true, Goto: lastRule}}
	for _, own := range p.Held() {
		rules = append(rules, kernel.Rule{Priority: ownRules, From: netip.PrefixFrom(addressing.BorderAddress(own), 128), Goto: lastRule})
	}
	priority, tables := uint32(ownRules), tablesOf(classes)
	for _, c := range classes {
		p.class = c.Routes
		for _, route := range p.routes() {
			route.Table = tables[c.Name]
			routes = append(routes, route)
		}
		for _, f := range c.Filters {
			// The kernel looks past extension headers, so no packet has the protocol 0.
			if priority++; f.Protocol == nil || *f.Protocol != 0 {
				rules = append(rules, ruleOf(f, priority, tables[c.Name]))
			}
		}
	}
	return routes, rules, nil
}

// tablesOf numbers classes by their names, so that as others come and go, and across a restart, none is led into another's table.
func tablesOf(classes []interior.Class) map[string]uint32 {
	var names []string
	for _, c := range classes {
		names = append(names, c.Name)
	}
	slices.Sort(names)
	tables, taken := map[string]uint32{}, map[uint32]bool{}
	for _, name := range names {
		n := crc32.ChecksumIEEE([]byte(name)) % maxClasses
		for taken[n] {
			n = (n + 1) % maxClasses
		}
		tables[name], taken[n] = firstClassTable+n, true
	}
	return tables
}

// ruleOf returns a rule as the kernel will list it.
func ruleOf(f interior.Filter, priority, table uint32) kernel.Rule {
	rule := kernel.Rule{Priority: priority, Table: table}
	if f.Source.Bits() > 0 {
		rule.From = f.Source.Masked()
	}
	if f.Destination.Bits() > 0 {
		rule.To = f.Destination.Masked()
	}
	if f.DSCP != nil {
		rule.DSCP, rule.ByDSCP = uint8(*f.DSCP), true
	}
	if f.Protocol != nil {
		rule.Protocol = uint8(*f.Protocol)
	}
	return rule
}
