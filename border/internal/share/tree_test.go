package share

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/kernel"
)

func drawTree(t *rapid.T) (Link, tree) {
	weight := rapid.IntRange(1, 1000)
	p := Plan{Domain: "R1", Share: weight.Draw(t, "own"), Hosts: make([]Host, rapid.IntRange(0, 4096).Draw(t, "hosts"))}
	for i, share := range rapid.SliceOfN(weight, 0, 500).Draw(t, "shares") {
		p.Neighbours = append(p.Neighbours, Neighbour{Name: addressing.Domain(fmt.Sprint("N", i)), Share: share})
	}
	l := Link{Rate: rapid.Uint64Range(64e3, 100e9).Draw(t, "rate"), Downhill: true}
	return l, number(p).tree(l, kernel.Link{MTU: rapid.IntRange(1280, 9000).Draw(t, "mtu")})
}

func TestEveryTreeCanBeBuiltInOrderAndKeepsItsPromises(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l, tree := drawTree(t)
		made, filled := map[uint32]bool{root: true, shaper | 1: true}, map[place]bool{}
		longest := min(longestTrain, bytesIn(time.Duration(tree.nodes[0].burst)<<6, l.Rate/8))
		for _, n := range tree.nodes {
			switch {
			case !made[n.parent] || filled[n.place()] || n.kind == class && !made[n.id&^0xffff]:
				t.Fatalf("%+v has no place", n)
			case n.kind == class && (n.rate == 0 || uint64(n.quantum) < longest || n.quantum >= 1<<31):
				t.Fatalf("%+v cannot have fair turns with packets of %d bytes", n, longest)
			case n.kind == fifo && uint64(n.limit) < longest+bytesIn(5*time.Millisecond, l.Rate/8):
				t.Fatalf("%+v would drop before it holds 5 ms", n)
			}
			made[n.id], filled[n.place()] = true, true
		}
		var assured uint64
		for _, r := range tree.rows {
			assured += r.Assured
		}
		if slack := 8 * uint64(len(tree.rows)); assured > l.Rate+slack || assured+slack < l.Rate {
			t.Fatalf("%d of %d is assured", assured, l.Rate)
		}
	})
}

// Otherwise each look at the kernel would set everything again.
func TestANodeIsReadAsItWasWritten(t *testing.T) {
	l := Link{Rate: 100e9}
	for _, n := range number(Plan{Share: 1}).tree(l, kernel.Link{MTU: 1500}).nodes {
		all, header := n.attributes(), netlink.Header{Type: unix.RTM_NEWQDISC}
		if n.kind == class {
			all[unix.TCA_KIND], header.Type = []byte("htb\x00"), unix.RTM_NEWTCLASS
		}
		if got := parse(netlink.Message{Header: header, Data: append(pack(tcMessage{Handle: n.id, Parent: n.parent}), all.encode()...)}); got.node != n {
			t.Errorf("wrote %+v, and read %+v", n, got.node)
		}
	}
}

func TestALinkHasQueuesOnlyForThoseWhoCanFeedIt(t *testing.T) {
	n := number(Plan{Domain: "R1", Share: 1, Neighbours: []Neighbour{
		{Name: "B1", Share: 1}, {Name: "B2", Share: 1}, {Name: "N1", Share: 2, Anywhere: true}, {Name: "N2", Share: 1, Anywhere: true},
	}})
	for want, l := range map[string]Link{
		"[:1000000 N1:9500000 N2:4750000 R1:4750000]":            {To: "b1", Rate: 20e6},
		"[:1000000 B1:4750000 B2:4750000 N2:4750000 R1:4750000]": {To: "N1", Rate: 20e6, Downhill: true},
		"[:16000 N1:24000 N2:12000 R1:12000]":                    {To: "B2", Rate: 64e3},
	} {
		var got []string
		for _, r := range n.tree(l, kernel.Link{MTU: 1500}).rows {
			if r.Assured > 0 {
				got = append(got, fmt.Sprint(r.Name, ":", r.Assured))
			}
		}
		if fmt.Sprint(got) != want {
			t.Errorf("%+v has %v, and not %s", l, got, want)
		}
	}
}

func TestNeighboursKeepClassesOfTheirOwn(t *testing.T) {
	var p Plan
	for i := range 20000 {
		p.Neighbours = append(p.Neighbours, Neighbour{Name: addressing.Domain(fmt.Sprintf("N%05d", i))})
	}
	classes := slices.Sorted(slices.Values(number(p).classes))
	if classes[0] <= domainClass || classes[len(classes)-1] >= amongHosts || len(slices.Compact(classes)) != len(p.Neighbours) {
		t.Error("a class is used twice, or is not a neighbour's")
	}
	if all, fewer := number(Plan{Neighbours: p.Neighbours[:10]}), number(Plan{Neighbours: p.Neighbours[1:10]}); !slices.Equal(all.classes[1:], fewer.classes) {
		t.Error("one neighbour's leaving has moved the others")
	}
}

func TestHostsHaveQueuesWhileThereIsRoom(t *testing.T) {
	for links, want := range map[int]int{1: 4096, 16: 4096, 256: config.MaxQueues / 256} {
		if got := len(number(Plan{Links: make([]Link, links), Hosts: make([]Host, 4096)}).Hosts); got != want {
			t.Errorf("%d links have queues for %d hosts, and not %d", links, got, want)
		}
	}
}
