package share

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/kernel"
)

// This file is the queues of one link.
//
//	6472: TBF, which keeps to the rate, and cuts up long trains of segments
//	  6473: HTB: control traffic, each neighbour, and the domain
//	    6474: HTB, in the domain's share: each agent, the border's own packets, and the rest
//	      6475: HTB, in the rest: hosts with no agent, by a hash of their address
//
// One HTB would lend to all its leaves alike, so a domain would gain by having many hosts. Each
// HTB here has what it does not know go to the next, so a packet's priority finds a leaf in any.

// The handles. The first also marks a tree as ours.
const (
	shaper = (0x6472 + iota) << 16
	amongDomains
	amongHosts
	amongRest
)

// The classes. They are the same on every link.
const (
	wholeLink      = amongDomains | 1
	controlClass   = amongDomains | 2
	domainClass    = amongDomains | 3
	firstNeighbour = amongDomains | 0x10

	// A host's is amongHosts and its block, which is below these.
	restClass       = amongHosts | 0xff00
	errorClass      = amongHosts | 0xff01
	replyClass      = amongHosts | 0xff02
	linkEchoClass   = amongHosts | 0xff03
	probeClass      = amongHosts | 0xff04
	borderClass     = amongHosts | 0xff05
	strayClass      = amongRest | 1
	firstBucket     = amongRest | 2
	buckets         = 16
	neighbourPlaces = 0xff00
)

const (
	// unlimited, in bytes a second, makes HTB a round robin by bytes.
	unlimited = 125e9
	// The shaper may send so much at once, and no train that reaches HTB is longer.
	burstTime = 2 * time.Millisecond
	// longestTrain is 64 KiB, with each segment's headers.
	longestTrain = 72 << 10
	// A queue holds so much of the link's time, or less if the link's queues would together pass
	// linkMemory. Agents tell congestion by a delay of 5 ms before the first loss.
	longestQueue, shortestQueue = 25 * time.Millisecond, 5 * time.Millisecond
	linkMemory                  = 256 << 20
	// spareFrames lets TCP work where that time is only a few packets.
	spareFrames = 8
	// Control traffic is assured a twentieth. On a slow link it is assured leastControl, in bytes a
	// second, which fits BFD at 10 ms; but never more than a quarter.
	leastControl = 16e3
	// What a packet costs beyond what the kernel counts: Ethernet's preamble, checksum and gap, or a
	// tunnel's outer headers. Uncounted, a flood of small packets would overfill the line.
	ethernetOverhead, tunnelOverhead = 24, 112
	ethernetHeader                   = 14
)

// tree has each qdisc after the class that it hangs from, and each class after its parent.
type tree struct {
	nodes []node
	rows  []row
}

// row is a line of the status, and the class that has its counts.
type row struct {
	api.Queue
	class uint32
}

// numbering is a plan with its classes.
type numbering struct {
	Plan
	classes []uint32 // of Neighbours
}

// number places neighbours by their names, so that each keeps its queue and its counts through a
// restart, and while others come and go. It leaves out the hosts for whose queues there is no room.
func number(p Plan) numbering {
	p.Hosts = p.Hosts[:min(len(p.Hosts), config.MaxQueues/max(1, len(p.Links)))]
	n, taken := numbering{Plan: p}, map[uint32]bool{}
	for _, neighbour := range p.Neighbours {
		place := crc32.ChecksumIEEE([]byte(neighbour.Name.Fold())) % neighbourPlaces
		for taken[place] {
			place = (place + 1) % neighbourPlaces
		}
		taken[place], n.classes = true, append(n.classes, firstNeighbour+place)
	}
	return n
}

func hostClass(index int) uint32 { return amongHosts | uint32(index+1) }

func bytesIn(d time.Duration, rate uint64) uint64 { return uint64(d.Seconds() * float64(rate)) }

func (n numbering) tree(l Link, device kernel.Link) tree {
	rate, overhead := l.Rate/8, ethernetOverhead
	if device.MAC == [6]byte{} && device.Kind == "tuntap" {
		overhead = tunnelOverhead
	}
	frame := uint64(device.MTU + ethernetHeader + overhead)
	burst := max(bytesIn(burstTime, rate), 2*frame)
	// HTB sends at least one packet in each turn, so a turn must be no shorter than any packet.
	turn := uint32(min(burst, longestTrain))

	control := max(rate/20, min(rate/4, leastControl))
	domains, hosts := n.domainRows(l), n.hostRows()
	least, sum := n.Share, 0
	for _, r := range domains {
		least, sum = min(least, r.Share), sum+r.Share
	}
	room := linkMemory / uint64(len(domains)+len(hosts)+buckets)
	limit := uint32(min(bytesIn(longestQueue, rate), max(bytesIn(shortestQueue, rate)+uint64(turn), room)) + spareFrames*frame)

	t := tree{nodes: []node{
		{kind: tbf, id: shaper, parent: root, rate: rate, burst: ticks(time.Duration(burst * uint64(time.Second) / rate)), limit: limit, overhead: uint32(overhead)},
		{kind: htb, id: amongDomains, parent: shaper | 1, fallback: domainClass},
		{kind: class, id: wholeLink, parent: root, rate: unlimited, quantum: turn},
	}}
	add := func(c node) {
		below := node{kind: fifo, parent: c.id, limit: limit}
		switch c.kind = class; c.id {
		case domainClass:
			below = node{kind: htb, id: amongHosts, parent: c.id, fallback: restClass}
		case restClass:
			below = node{kind: htb, id: amongRest, parent: c.id, fallback: strayClass}
		}
		t.nodes = append(t.nodes, c, below)
	}
	add(node{id: controlClass, parent: wholeLink, rate: control, quantum: turn})
	t.rows = append(t.rows, row{api.Queue{Kind: api.QueueControl, Assured: 8 * control}, controlClass})
	for _, r := range domains {
		assured := max(1, (rate-control)*uint64(r.Share)/uint64(sum))
		add(node{id: r.class, parent: wholeLink, rate: assured, quantum: turn * uint32(r.Share) / uint32(least), priority: 1})
		r.Assured = 8 * assured
		t.rows = append(t.rows, r)
	}
	for _, r := range hosts {
		add(node{id: r.class, parent: root, rate: unlimited, quantum: turn})
	}
	for id := uint32(strayClass); id < firstBucket+buckets; id++ {
		add(node{id: id, parent: root, rate: unlimited, quantum: turn})
	}
	t.rows = append(t.rows, hosts...)
	return t
}

// domainRows ends with our own.
func (n numbering) domainRows(l Link) (rows []row) {
	for i, neighbour := range n.Neighbours {
		if neighbour.feeds(l) {
			rows = append(rows, row{api.Queue{Kind: api.QueueNeighbour, Name: string(neighbour.Name), Share: neighbour.Share}, n.classes[i]})
		}
	}
	return append(rows, row{api.Queue{Kind: api.QueueDomain, Name: string(n.Domain), Share: n.Share}, domainClass})
}

// hostRows divide the domain's share. What a stranger can make the border send is apart from what it
// sends of its own accord, and from the echoes by which a neighbour tests the link.
func (n numbering) hostRows() (rows []row) {
	for i, h := range n.Hosts {
		rows = append(rows, row{api.Queue{Kind: api.QueueHost, Name: cmp.Or(string(h.Name), fmt.Sprint("block ", i+1)), Block: uint16(i + 1)}, hostClass(i)})
	}
	own := func(name string, class uint32) row { return row{api.Queue{Kind: api.QueueBorder, Name: name}, class} }
	return append(rows, own("errors", errorClass), own("replies", replyClass), own("link echoes", linkEchoClass), own("probes", probeClass), own("other", borderClass),
		row{api.Queue{Kind: api.QueueRest}, restClass})
}
