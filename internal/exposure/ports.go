package exposure

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// The protocols that have ports.
const (
	TCP = 6
	UDP = 17
)

// Protocols returns them by name.
func Protocols() map[string]uint8 { return map[string]uint8{"tcp": TCP, "udp": UDP} }

// Ports is a range of destination ports. Protocol 0 is both TCP and UDP.
type Ports struct {
	_           struct{} `cbor:",toarray"`
	Protocol    uint8
	First, Last uint16
}

// Port returns a range of one.
func Port(protocol uint8, number uint16) Ports {
	return Ports{Protocol: protocol, First: number, Last: number}
}

// UnmarshalText reads 443, tcp/22 or udp/5000-5100.
func (p *Ports) UnmarshalText(text []byte) error {
	protocol, numbers, named := strings.Cut(strings.ToLower(string(text)), "/")
	if !named {
		numbers = protocol
	}
	from, to, ranged := strings.Cut(numbers, "-")
	if !ranged {
		to = from
	}
	first, firstErr := strconv.ParseUint(from, 10, 16)
	last, lastErr := strconv.ParseUint(to, 10, 16)
	*p = Ports{Protocol: Protocols()[protocol], First: uint16(first), Last: uint16(last)}
	if firstErr != nil || lastErr != nil || first == 0 || first > last || named && p.Protocol == 0 {
		return fmt.Errorf("%.70q is not valid; write a port as 443, tcp/22 or udp/5000-5100", text)
	}
	return nil
}

// MarshalText undoes UnmarshalText.
func (p Ports) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

func (p Ports) String() string {
	text := map[uint8]string{TCP: "tcp/", UDP: "udp/"}[p.Protocol] + strconv.Itoa(int(p.First))
	if p.Last != p.First {
		text += "-" + strconv.Itoa(int(p.Last))
	}
	return text
}

// Each returns the range for each of its protocols.
func (p Ports) Each() []Ports {
	if p.Protocol != 0 {
		return []Ports{p}
	}
	return []Ports{{Protocol: TCP, First: p.First, Last: p.Last}, {Protocol: UDP, First: p.First, Last: p.Last}}
}

// Has reports whether a port is in the range.
func (p Ports) Has(protocol uint8, number uint16) bool {
	return (p.Protocol == 0 || p.Protocol == protocol) && p.First <= number && number <= p.Last
}

// Compare orders ranges by their starts.
func (p Ports) Compare(q Ports) int {
	return cmp.Or(cmp.Compare(p.Protocol, q.Protocol), cmp.Compare(p.First, q.First), cmp.Compare(p.Last, q.Last))
}

func (p Ports) size() int { return len(p.Each()) * (int(p.Last) - int(p.First) + 1) }

// joinPorts sorts ranges of one protocol each, and merges those that touch.
func joinPorts(all []Ports) (joined []Ports) {
	for _, p := range slices.SortedFunc(slices.Values(all), Ports.Compare) {
		if last := len(joined) - 1; last >= 0 && joined[last].Protocol == p.Protocol && int(p.First) <= int(joined[last].Last)+1 {
			joined[last].Last = max(joined[last].Last, p.Last)
		} else {
			joined = append(joined, p)
		}
	}
	return joined
}

// Stretch is a range of one protocol, and what holds for it.
type Stretch[T any] struct {
	Ports
	Value T
}

// overlay divides all ports, in order, among some ranges. Where those overlap the first wins, and what none has gets rest.
func overlay[T comparable](ranges []Stretch[T], rest T) (all []Stretch[T]) {
	for _, protocol := range []uint8{TCP, UDP} {
		own, edges := []Stretch[T]{}, []int{0, 1 << 16}
		for _, r := range ranges {
			if r.Protocol == 0 || r.Protocol == protocol {
				own, edges = append(own, r), append(edges, int(r.First), int(r.Last)+1)
			}
		}
		slices.Sort(edges)
		edges = slices.Compact(edges)
		// A piece lies between two edges. Each is given away once, and then points past itself.
		values, next := slices.Repeat([]T{rest}, len(edges)-1), make([]int, len(edges))
		for _, r := range own {
			at, _ := slices.BinarySearch(edges, int(r.First))
			end, _ := slices.BinarySearch(edges, int(r.Last)+1)
			for at < end {
				if next[at] == 0 {
					values[at], next[at] = r.Value, at+1
				}
				at, next[at] = next[at], max(next[at], end)
			}
		}
		for i, value := range values {
			if last := uint16(edges[i+1] - 1); i > 0 && value == values[i-1] {
				all[len(all)-1].Last = last
			} else {
				all = append(all, Stretch[T]{Ports{Protocol: protocol, First: uint16(edges[i]), Last: last}, value})
			}
		}
	}
	return all
}

// find returns what holds for a port, among stretches that are in order.
func find[T any](all []Stretch[T], protocol uint8, number uint16) (value T) {
	at, _ := slices.BinarySearchFunc(all, number, func(s Stretch[T], number uint16) int {
		return cmp.Or(cmp.Compare(s.Protocol, protocol), cmp.Compare(s.Last, number))
	})
	if at < len(all) && all[at].Has(protocol, number) {
		return all[at].Value
	}
	return value
}
