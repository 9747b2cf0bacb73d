package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/testbed"
)

const servedPort, closedPort = 7000, 7001

func friend() netip.Addr { return netip.MustParseAddr("3fff:2:100::1:1") }

// serving is a closed host that admits friend's domain to some ports, from servedPort down.
func serving(host netip.Addr, ports uint16) exposure.Host {
	return exposure.Announcement{
		Destination: exposure.Block(host), Closed: true, Ephemeral: exposure.Ports{Protocol: exposure.UDP, First: 32768, Last: 60999},
		Services: []exposure.Service{{Ports: []exposure.Ports{{First: servedPort + 1 - ports, Last: servedPort}}, Sources: exposure.Sources{netip.PrefixFrom(friend(), 40).Masked()}}},
	}.Compile()
}

func TestHeadersAndFragmentsDoNotGetRoundARule(t *testing.T) {
	const hopByHop, routing, fragment, options, experimental = 0, 43, 44, 60, 253
	const atomic, first, later = 0, 1, 8 << 3
	padded := func(next byte) []byte { return []byte{next, 0, 1, 4, 0, 0, 0, 0} }
	routed := func(next byte) []byte { return []byte{next, 0, experimental, 0, 0, 0, 0, 0} }
	piece := func(next, where byte) []byte { return []byte{next, 0, 0, where, 0, 0, 0, 1} }
	tooLong := func(next byte) []byte { return []byte{next, 9, 1, 4, 0, 0, 0, 0} }
	inEachBackEnd(t, func(_ *testing.T, r *refuser) {
		r.apply(exposure.NewFilter(serving(guardedHost(1), 1), serving(guardedHost(2), 5)))
		var trials []trial
		for host := 1; host <= 3; host++ { // the last has no rules
			add := func(name string, passes bool, next byte, parts ...[]byte) {
				packet := ipv6Packet(friend(), guardedHost(host), next, parts...)
				// What a link pads a frame with is no part of the packet.
				trials = append(trials, trial{fmt.Sprintf("host %d: %s", host, name), "p0", append(packet, slices.Repeat([]byte{flagACK}, 20)...), passes || host == 3})
			}
			for _, protocol := range []byte{exposure.TCP, exposure.UDP} {
				for _, port := range []uint16{servedPort, closedPort} {
					for _, flags := range []byte{flagSYN, flagSYN | flagRST, flagSYN | flagACK, flagACK, 0} {
						segment := segmentOf(exposure.Packet{Src: friend(), Dst: guardedHost(host), Protocol: protocol, Port: port}, flags)
						passes := port == servedPort || protocol == exposure.TCP && flags&(flagSYN|flagACK) != flagSYN
						name, short := fmt.Sprintf("%d/%d, flags %#x, ", protocol, port, flags), map[byte]int{exposure.TCP: 13, exposure.UDP: 3}[protocol]
						add(name+"plain", passes, protocol, segment)
						add(name+"hop-by-hop", passes, hopByHop, padded(protocol), segment)
						add(name+"options", passes, options, padded(protocol), segment)
						add(name+"routing", passes, routing, routed(protocol), segment)
						add(name+"atomic fragment", passes, fragment, piece(protocol, atomic), segment)
						add(name+"first fragment", passes, fragment, piece(protocol, first), segment)
						add(name+"every header", passes, hopByHop, padded(routing), routed(fragment), piece(options, first), slices.Repeat(padded(options), 3), padded(protocol), segment)
						if !passes && host != 3 { // newer kernels do not read so far, and then it is dropped whatever its port
							add(name+"a hundred headers", false, options, slices.Repeat(padded(options), 99), padded(protocol), segment)
						}
						add(name+"later fragment", true, fragment, piece(protocol, later), segment)
						add(name+"later fragment of options", true, options, padded(fragment), piece(options, later), segment)
						add(name+"short", false, protocol, segment[:short])
						add(name+"short first fragment", false, fragment, piece(protocol, first), segment[:short])
						add(name+"endless options", false, options, tooLong(protocol), segment)
					}
				}
				add("empty", false, protocol)
				add("empty first fragment", false, fragment, piece(protocol, first))
			}
			add("a chain that goes on in the next fragment", false, fragment, piece(options, first), padded(options))
			add("endless options before ICMP", false, options, tooLong(unix.IPPROTO_ICMPV6))
			add("ping", true, unix.IPPROTO_ICMPV6, []byte{128, 0, 0, 0, 0, 0, 0, 0})
			add("fragmented ping", true, fragment, piece(unix.IPPROTO_ICMPV6, first), []byte{128, 0, 0, 0, 0, 0, 0, 0})
			add("another protocol", true, experimental)
			add("nothing after options", true, options, padded(unix.IPPROTO_NONE))
			add("a valley's", true, routing, routed(experimental), make([]byte, 20))
		}
		r.try(trials)
	})
}

// answers counts the refusals that have come by a link, by the address that they are for.
func (r *refuser) answers(link addressing.Domain, from netip.Addr, counts map[netip.Addr]int) {
	r.tap.drain(false, func(packet []byte, device int) {
		if len(packet) < 48 || packet[6] != unix.IPPROTO_ICMPV6 || packet[40] != 1 {
			return
		} else if source := netip.AddrFrom16([16]byte(packet[8:])); packet[41] != 1 || source != from || device != r.indexes[link] {
			r.t.Fatalf("an error of code %d comes from %v by %d, and not from %v by %s", packet[41], source, device, from, link)
		}
		counts[netip.AddrFrom16([16]byte(packet[24:]))]++
	})
}

func TestARefusalGetsHomeDuringAnothersFlood(t *testing.T) {
	const flood = 3000
	inEachBackEnd(t, func(t *testing.T, r *refuser) {
		half := addressing.PeeringHalf("us", "q0")
		below, _ := addressing.Subdivide(half, 4, 1)
		own, peered := netip.MustParseAddr("3fff:1:1000::1"), addressing.Address(below, 1, 9)
		r.apply(exposure.NewFilter(serving(guardedHost(1), 1), serving(peered, 1)))
		for _, c := range []struct {
			link           addressing.Domain
			src, dst, from netip.Addr
		}{
			{"p0", friend(), guardedHost(1), own},
			{"c1", netip.MustParseAddr("3fff:1:1200::1:1"), guardedHost(1), own},
			{"q0", addressing.Address(addressing.PeeringHalf("q0", "us"), 1, 1), peered, addressing.BorderAddress(half)},
		} {
			neighbour := c.src.As16()
			neighbour[7]++
			flooder, counts, start, before := netip.AddrFrom16(neighbour), map[netip.Addr]int{}, time.Now(), r.tally()
			for range flood {
				r.send(c.link, plainPacket(exposure.Packet{Src: flooder, Dst: c.dst, Protocol: exposure.UDP, Port: closedPort}))
			}
			for _, protocol := range []uint8{exposure.TCP, exposure.UDP} {
				r.send(c.link, plainPacket(exposure.Packet{Src: c.src, Dst: c.dst, Protocol: protocol, Port: closedPort}))
			}
			testbed.Eventually(t, func() error {
				if r.answers(c.link, c.from, counts); counts[c.src] != 2 || counts[flooder] == 0 || r.tally().refused != before.refused+flood+2 {
					return fmt.Errorf("by %s, the answers are %v and the counts %+v", c.link, counts, r.tally())
				}
				return nil
			})
			if limit := 12 + 50*time.Since(start).Seconds(); float64(counts[flooder]) > limit {
				t.Errorf("a flood gets %d answers, and should get at most %.0f", counts[flooder], limit)
			}
		}
		if received := snmp6(t, r.router, "Ip6InReceives"); r.ports.XDP != (received < flood) {
			t.Errorf("of three floods, the kernel has seen %d packets", received)
		}
	})
}

func TestChangesOfRulesLoseNoPacketsAndNoCounts(t *testing.T) {
	inEachBackEnd(t, func(t *testing.T, r *refuser) {
		many := make([]exposure.Host, 1000) // which outgrow the kernel's first hash tables
		for n := range many {
			many[n] = serving(guardedHost(n), 1)
		}
		packet := exposure.Packet{Src: friend(), Dst: guardedHost(1), Protocol: exposure.UDP, Port: servedPort}
		stop, sent := make(chan struct{}), make(chan uint64, 1)
		go func() {
			pace := time.NewTicker(100 * time.Microsecond)
			defer pace.Stop()
			for count := uint64(0); ; count++ {
				select {
				case <-pace.C:
					r.send("p0", plainPacket(packet))
				case <-stop:
					sent <- count
					return
				case <-t.Context().Done():
					return
				}
			}
		}()
		for range 5 {
			for _, hosts := range [][]exposure.Host{many[:2], many[1:100], nil, {serving(guardedHost(1), 5)}, nil, many, many[:2], nil} {
				r.apply(exposure.NewFilter(hosts...))
			}
		}
		r.apply(exposure.NewFilter(many[:2]...))
		close(stop)
		total := <-sent
		intact := func() error {
			if got := r.tally(); got.billed != total || got.refused != 0 || total == 0 {
				return fmt.Errorf("of %d packets, the counts are %+v", total, got)
			}
			return nil
		}
		testbed.Eventually(t, intact)

		r.Close()
		r.reopen()
		r.apply(exposure.NewFilter(many[:2]...))
		if err := intact(); err != nil {
			t.Fatal("after a restart: ", err)
		}
		closed := packet
		closed.Port = closedPort
		for _, hosts := range [][]exposure.Host{many[:2], many} {
			r.apply(exposure.NewFilter(hosts...))
			r.try([]trial{{"admitted", "p0", plainPacket(packet), true}, {"refused", "p0", plainPacket(closed), false}})
		}
	})
}
