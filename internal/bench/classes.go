package main

import (
	"context"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/interior/exits"
)

// This file is what traffic classes cost a router, whose customers are on another.

// inInterior puts every packet in the last class, so that it is tried against every filter.
func inInterior(name string, filters ...interior.Filter) *hop {
	routes := interior.Routes{"other": {Interface: "customer", Address: linkLocal(0, 2)}}
	e := &exits.Exits{Interfaces: []string{"customer"}, Neighbours: map[addressing.Domain]addressing.Domain{"customer": "other"}, Shortest: routes}
	for i, f := range filters {
		e.Classes = append(e.Classes, interior.Class{Name: string(rune('a' + i)), Filters: []interior.Filter{f}, Routes: routes})
	}
	return &hop{name: name, entries: fewEntries, exits: e, install: func(h *hop) error { return h.applyTables(false) }}
}

func (b *bench) classes(ctx context.Context) error {
	heading("traffic classes, 64-byte frames, one core")
	elsewhere := netip.MustParsePrefix("3fff:9::/32")
	missed, matched := []interior.Filter{{DSCP: new(46)}, {Source: elsewhere}, {Destination: elsewhere}}, interior.Filter{Destination: addressing.Global()}
	hops := []*hop{
		inInterior("no classes"),
		inInterior("4 classes, by address and DSCP", append(missed, matched)...),
		inInterior("4 classes, one by protocol", append(missed, interior.Filter{Protocol: new(unix.IPPROTO_UDP)})...),
		inInterior("16 classes, by address and DSCP", append(slices.Repeat(missed, 5), matched)...),
	}
	defer removeHops(hops)
	if err := b.takeTurns(ctx, hops); err != nil {
		return err
	}
	for _, h := range hops[1:] {
		floor(h.name+", % of none", pairwise(h.rates, hops[0].rates, func(a, b float64) float64 { return 100 * a / b }), 85)
	}
	return nil
}
