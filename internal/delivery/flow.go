package delivery

import (
	"cmp"
	"fmt"
	"math"
)

// The protocols that have ports.
const (
	TCP = 6
	UDP = 17
)

// Flow is some packets in one direction. Its ports are 0 unless it is of TCP or UDP.
type Flow struct {
	_        struct{} `cbor:",toarray"`
	Protocol uint8
	From, To uint16
}

func (f Flow) compare(g Flow) int {
	return cmp.Or(cmp.Compare(f.Protocol, g.Protocol), cmp.Compare(f.To, g.To), cmp.Compare(f.From, g.From))
}

// String describes a flow, or a group of them, in which 0 stands for any.
func (f Flow) String() string {
	name := map[uint8]string{0: "all traffic", TCP: "TCP", UDP: "UDP", 58: "ICMP"}[f.Protocol]
	if name == "" {
		name = fmt.Sprint("protocol ", f.Protocol)
	}
	if f.From != 0 {
		name += fmt.Sprint(" from port ", f.From)
	}
	if f.To != 0 {
		name += fmt.Sprint(" to port ", f.To)
	}
	return name
}

// groups returns all that a flow is judged in. Many short flows show together what none shows alone.
func (f Flow) groups() []Flow {
	if f.From == 0 || f.To == 0 {
		return []Flow{{}, f}
	}
	return []Flow{{}, {Protocol: f.Protocol, To: f.To}, {Protocol: f.Protocol, From: f.From}, f}
}

// Count is a running total. Bytes include the headers.
type Count struct {
	_              struct{} `cbor:",toarray"`
	Packets, Bytes uint64
}

// Plus returns a sum.
func (c Count) Plus(d Count) Count {
	return Count{Packets: c.Packets + d.Packets, Bytes: c.Bytes + d.Bytes}
}

// Counts is the flows of one channel in one direction.
type Counts map[Flow]Count

// amount is packets, and their payload. Offloads merge and split packets, so the two
// ends count different numbers of them, and only the payload is sure to agree.
type amount [2]float64

const (
	packets, payload = 0, 1
	// segment is about the payload of a full packet.
	segment = 1400
)

func (f Flow) amountOf(c Count) amount {
	headers := map[uint8]float64{TCP: 40 + 32, UDP: 40 + 8}[f.Protocol]
	if headers == 0 {
		return amount{packets: float64(c.Packets)}
	}
	return amount{float64(c.Packets), float64(c.Bytes) - headers*float64(c.Packets)}
}

// account is what was sent of a flow, and what the peer last said of it.
type account struct {
	Flow
	sent, asked    Count // at the last reading, and at the last query
	settled, heard Count // sent and heard, as of the last report
	reported       bool
	hadData        bool // in the last sample, and not just acknowledgements
	askedIn        uint32
	// ceiling is the most that can be missing from before the last report.
	ceiling amount
	// lacked is what the last few prompt reports have lacked.
	lacked []amount
	// run is the packets lost since any arrived, and dry the reports in which none did.
	run float64
	dry int
}

// hasData reports whether there is more payload than the options of acknowledgements make.
func (m amount) hasData() bool { return m[payload] >= 16*m[packets] }

func unknown() amount { return amount{math.Inf(1), math.Inf(1)} }

// read takes a count that is later than the last report. No more can have been lost
// by that report than this has and it lacked.
func (a *account) read(sent Count) {
	a.sent = sent
	for i := 0; a.reported && i < len(a.ceiling); i++ {
		a.ceiling[i] = min(a.ceiling[i], a.amountOf(sent)[i]-a.amountOf(a.heard)[i])
	}
}

// sample is what became of some packets.
type sample struct{ sent, lost float64 }

// settle takes a report. The peer counts a moment after we do, so what it lacks is
// never more than was lost. A loss is therefore what passes the ceiling.
func (a *account) settle(sent, heard Count, crowded, late bool) (s sample) {
	if heard.Packets < a.heard.Packets || crowded && a.heard.Packets == 0 { // its count has begun late, or again
		a.ceiling, a.lacked = unknown(), nil
	}
	var more, missing, lost amount
	for i := range a.ceiling {
		more[i], missing[i] = a.amountOf(sent)[i]-a.amountOf(a.settled)[i], a.amountOf(sent)[i]-a.amountOf(heard)[i]
		lost[i], a.ceiling[i] = max(0, missing[i]-a.ceiling[i]), max(a.ceiling[i], missing[i])
	}
	by := packets
	if a.hadData = more.hasData(); a.hadData {
		by = payload
	}
	if more[by] > 0 && !math.IsInf(a.ceiling[by], 1) {
		s.sent = max(more[packets], more[payload]/segment)
		s.lost = s.sent * min(1, lost[by]/more[by])
	}
	if heard.Packets != a.heard.Packets {
		a.run, a.dry = min(s.lost, burst), 0
	} else if s.lost > 0 {
		a.run, a.dry = a.run+s.lost, a.dry+1
	}
	if a.settled, a.heard, a.reported = sent, heard, true; late {
		a.lacked = nil
	} else {
		a.tighten(missing)
	}
	return s
}

// tighten takes a prompt report. Of a few in a row, one is close to the truth.
func (a *account) tighten(missing amount) {
	const few = 3
	if a.lacked = append(a.lacked[max(0, len(a.lacked)+1-few):], missing); len(a.lacked) == few {
		for i := range a.ceiling {
			a.ceiling[i] = max(a.lacked[0][i], a.lacked[1][i], a.lacked[2][i])
		}
	}
}
