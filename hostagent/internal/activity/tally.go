package activity

import (
	"encoding/binary"
	"maps"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/delivery"
	"github.com/nira/nira/internal/icmp6"
)

// maxTallied flows of one channel are counted.
const maxTallied = 1024

// Tally counts the packets that the agent sends itself. The kernel's count would have
// those that are still in the TUN device, or died there. The zero value is ready.
type Tally struct {
	flows map[delivery.Flow]*tallied
	last  *tallied
}

type tallied struct {
	delivery.Count
	at time.Time
}

// Add counts a packet as its receiver will, which is after reassembly.
func (t *Tally) Add(now time.Time, packet []byte) {
	const fragmentHeader = 8
	parsed, _ := icmp6.ParsePacket(packet)
	if parsed.Protocol == unix.IPPROTO_FRAGMENT { // it follows its first
		if t.last != nil {
			t.last.Bytes += uint64(max(0, len(parsed.Payload)-fragmentHeader))
		}
		return
	}
	flow := delivery.Flow{Protocol: parsed.Protocol}
	if (flow.Protocol == delivery.TCP || flow.Protocol == delivery.UDP) && len(parsed.Payload) >= 4 {
		flow.From, flow.To = binary.BigEndian.Uint16(parsed.Payload), binary.BigEndian.Uint16(parsed.Payload[2:])
	}
	if t.last = t.flows[flow]; t.last == nil {
		if len(t.flows) >= maxTallied {
			return
		} else if t.flows == nil {
			t.flows = map[delivery.Flow]*tallied{}
		}
		t.last = &tallied{}
		t.flows[flow] = t.last
	}
	size := len(packet)
	if packet[6] == unix.IPPROTO_FRAGMENT {
		size -= fragmentHeader
	}
	t.last.Count, t.last.at = t.last.Plus(delivery.Count{Packets: 1, Bytes: uint64(size)}), now
}

// AddTo adds its counts to others, and forgets the flows that are over.
func (t *Tally) AddTo(now time.Time, counts delivery.Counts) {
	maps.DeleteFunc(t.flows, func(_ delivery.Flow, f *tallied) bool { return now.Sub(f.at) > SentLinger })
	for flow, f := range t.flows {
		counts[flow] = counts[flow].Plus(f.Count)
	}
}
