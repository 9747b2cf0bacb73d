package activity

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/internal/delivery"
)

// The kernel also counts each flow, by identity, mark, protocol and the two ports.
const (
	SentFlows  = "flows_sent"
	HeardFlows = "flows_heard"
	// The receiver keeps a count for longer, so that it never begins again before the sender's does.
	SentLinger  = 5 * time.Second
	HeardLinger = 2 * SentLinger
	// MaxFlows are counted in each direction.
	MaxFlows = 8192
	// A peer that has more than its share of those has none counted for muteTime, so that it crowds out no other.
	share, muteTime = MaxFlows / 4, 10 * time.Minute
)

// Flows reads those counts. It is not safe for concurrent use.
type Flows struct {
	counters  *counters
	crowdedAt time.Time
	sizes     [2]int // by direction
	mutedAt   map[netip.Addr]time.Time
}

// OpenFlows opens a reader of one table.
func OpenFlows(table string) (*Flows, error) {
	c, err := openCounters(table, [2]string{sent: SentFlows, heard: HeardFlows})
	return &Flows{counters: c, mutedAt: map[netip.Addr]time.Time{}}, err
}

// Close releases the socket.
func (f *Flows) Close() { f.counters.close() }

// Sent fills in what has been sent, for the channels that have a map.
func (f *Flows) Sent(now time.Time, into map[Channel]delivery.Counts) { f.read(now, sent, into) }

// Heard does the same for what has come. It reports whether there has lately been
// too much to count, which is a little before the limit: expired counts hold places too.
func (f *Flows) Heard(now time.Time, into map[Channel]delivery.Counts) (crowded bool) {
	if f.read(now, heard, into) > MaxFlows*3/4 {
		f.crowdedAt = now
	}
	return now.Sub(f.crowdedAt) < HeardLinger
}

func (f *Flows) read(now time.Time, direction int, into map[Channel]delivery.Counts) (total int) {
	byPeer := map[netip.Addr]int{}
	f.counters.read(direction, func(channel Channel, key []byte, count delivery.Count) {
		if byPeer[channel.Peer]++; byPeer[channel.Peer] == share {
			f.mutedAt[channel.Peer] = now
		}
		if total++; into[channel] != nil && len(key) == 12 && !f.muted(channel.Peer, now, muteTime) {
			into[channel][delivery.Flow{Protocol: key[0], From: binary.BigEndian.Uint16(key[4:]), To: binary.BigEndian.Uint16(key[8:])}] = count
		}
	})
	f.sizes[direction] = total
	return total
}

// Size returns how many counts there were at the last readings.
func (f *Flows) Size() int { return f.sizes[sent] + f.sizes[heard] }

func (f *Flows) muted(peer netip.Addr, now time.Time, within time.Duration) bool {
	at, ok := f.mutedAt[peer]
	return ok && now.Sub(at) < within
}

// Missed reports whether the start of a peer's flows may have gone uncounted.
func (f *Flows) Missed(peer netip.Addr, now time.Time) bool {
	return f.muted(peer, now, muteTime+HeardLinger)
}

// Muted returns the peers whose flows the kernel is not to count, in order.
func (f *Flows) Muted(now time.Time) (peers []netip.Addr) {
	for peer := range f.mutedAt {
		if f.muted(peer, now, muteTime) {
			peers = append(peers, peer)
		} else if !f.Missed(peer, now) {
			delete(f.mutedAt, peer)
		}
	}
	slices.SortFunc(peers, netip.Addr.Compare)
	return peers
}
