package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/exposure"
)

// This file is what hosts' rules cost a border. Every packet is UDP from the provider to a guarded host.

const ruleCount, sourcesEach = 10_000, 3

// ruleBook is closed hosts, each of whose services has one port and sources of its own.
type ruleBook struct {
	random        *rand.Rand
	announcements []exposure.Announcement
	hosts         []exposure.Host
}

func newRuleBook(hosts int) *ruleBook {
	r, customers := &ruleBook{random: rand.New(rand.NewPCG(3, 4))}, (&hop{entries: fewEntries}).customers()
	for n := range hosts {
		a := exposure.Announcement{
			Destination: exposure.Block(addressing.Address(customers[n%len(customers)], uint16(1+n), 0)),
			Closed:      true, Ephemeral: exposure.Ports{Protocol: exposure.UDP, First: 32768, Last: 60999},
		}
		for i := range ruleCount / hosts {
			port := exposure.Port(exposure.UDP, uint16(1+3000*i+r.random.IntN(3000)))
			a.Services = append(a.Services, exposure.Service{Ports: []exposure.Ports{port}, Sources: r.sources()})
		}
		r.announcements, r.hosts = append(r.announcements, a), append(r.hosts, a.Compile())
	}
	return r
}

// stranger returns an address below one of 32 other domains of the Core.
func (r *ruleBook) stranger() netip.Addr {
	address := [16]byte{0x3f, 0xff, 0, byte(2 + r.random.IntN(32))}
	binary.BigEndian.PutUint32(address[4:], r.random.Uint32())
	binary.BigEndian.PutUint32(address[12:], r.random.Uint32())
	return netip.AddrFrom16(address)
}

// sources are domains at any depth, and single hosts.
func (r *ruleBook) sources() exposure.Sources {
	var prefixes []netip.Prefix
	for range sourcesEach {
		lengths := []int{32, 36, 40, 44, 48, 52, 56, exposure.BlockBits}
		prefixes = append(prefixes, netip.PrefixFrom(r.stranger(), lengths[r.random.IntN(len(lengths))]).Masked())
	}
	return exposure.Union(prefixes...)
}

// admitted is for any rule, from any of its sources.
func (r *ruleBook) admitted(int) datagram {
	a := r.announcements[r.random.IntN(len(r.announcements))]
	s := a.Services[r.random.IntN(len(a.Services))]
	return datagram{src: s.Sources[r.random.IntN(len(s.Sources))].Addr().Next(), dst: a.Destination.Addr().Next(), port: s.Ports[0].First}
}

// refused gets as far as can be: only its source is wrong.
func (r *ruleBook) refused() func(int) datagram {
	filter := exposure.NewFilter(r.hosts...)
	return func(i int) datagram {
		d := r.admitted(i)
		for filter.Passes(exposure.Packet{Src: d.src, Dst: d.dst, Protocol: exposure.UDP, Port: d.port}) {
			d.src = r.stranger()
		}
		return d
	}
}

// changed returns the filter with other sources for one rule.
func (r *ruleBook) changed() *exposure.Filter {
	n := r.random.IntN(len(r.hosts))
	a := r.announcements[n]
	a.Services = slices.Clone(a.Services)
	a.Services[0].Sources = r.sources()
	r.hosts[n] = a.Compile()
	return exposure.NewFilter(r.hosts...)
}

func (b *bench) rules(ctx context.Context) error {
	for _, hosts := range []int{1000, 10_000} {
		heading(fmt.Sprintf("10,000 rules of %d hosts, 64-byte frames, one core", hosts))
		for _, xdp := range []bool{false, true} {
			if err := b.rulesOf(ctx, newRuleBook(hosts), xdp); err != nil {
				return err
			}
		}
	}
	return nil
}

func (b *bench) rulesOf(ctx context.Context, book *ruleBook, xdp bool) error {
	name := "kernel back end"
	if xdp {
		name = "XDP back end"
	}
	install, filter := func(h *hop) error { return h.applyTables(xdp) }, exposure.NewFilter(book.hosts...)
	free := &hop{name: name + ", no rules", entries: fewEntries, install: install, traffic: book.admitted}
	guarded := &hop{name: name + ", admitted", entries: fewEntries, install: install, traffic: book.admitted, filter: filter}
	flooded := &hop{name: name + ", a refused flood", entries: fewEntries, install: install, traffic: book.refused(), filter: filter, flood: true}
	hops := []*hop{free, guarded, flooded}
	defer removeHops(hops)
	if err := b.takeTurns(ctx, hops); err != nil {
		return err
	}
	floor(name+", % of its rate with no rules", pairwise(guarded.rates, free.rates, func(a, b float64) float64 { return 100 * a / b }), 80)
	var changes, repeats []float64
	for range b.runs {
		guarded.filter = book.changed()
		for _, samples := range []*[]float64{&changes, &repeats} {
			start := time.Now()
			if err := guarded.router.Run(guarded.apply); err != nil {
				return err
			}
			*samples = append(*samples, time.Since(start).Seconds()*1000)
		}
	}
	row(name+", applying one change, ms", changes, 200)
	row(name+", applying the same rules again, ms", repeats, 0)
	return ctx.Err()
}

// refusals is how many packets the router's rules have dropped.
func (h *hop) refusals() (count int, err error) {
	err = h.router.Run(func() error {
		dropped, _, err := h.backEnd.Totals()
		count = int(dropped["refused"])
		return err
	})
	return count, err
}
