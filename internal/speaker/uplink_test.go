package speaker

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/nira/nira/tipp"
)

func TestAnOrdinaryUplinkIsSubdividedAndItsStateIsPassedDown(t *testing.T) {
	l := newLine(t)
	r1, n1 := l.speakers["R1"], l.speakers["N1"]
	if err := r1.Add(Neighbour{Name: "isp", Relationship: tipp.Provider, Ordinary: true, Cost: 7, MTU: 1492}, Memory{}); err != nil {
		t.Fatal(err)
	}
	set := func(works bool, prefixes ...string) {
		r1.SetUplink(l.now, "isp", convert(prefixes, netip.MustParsePrefix), works)
		l.pass(0)
	}
	expect := func(want string) {
		t.Helper()
		var got []string
		for _, c := range n1.Chains() {
			if c.Path[0] == "isp" {
				got = append(got, fmt.Sprint(c.Prefix, " ", n1.UpGraph().SegmentState(c.Segment), map[bool]string{true: " withdrawn"}[c.Withdrawn()]))
			}
		}
		if fmt.Sprint(got) != want {
			t.Fatalf("N1 has %v, and not %s", got, want)
		}
	}
	set(true, "2001:db8:1::/48", "3fff:1:1000::/48") // the second is part of what B1 gave
	expect("[2001:db8:1:1000::/52 up]")
	set(false, "2001:db8:1::/48")
	expect("[2001:db8:1:1000::/52 down]")
	set(true, "2001:db8:2::/48")
	expect("[2001:db8:1:1000::/52 up withdrawn 2001:db8:2:1000::/52 up]")
	l.pass(time.Minute)
	expect("[2001:db8:2:1000::/52 up]")

	for range 2 {
		set(false, "2001:db8:2::/48")
		set(true, "2001:db8:2::/48")
	}
	expect("[2001:db8:2:1000::/52 down]") // a second failure is held down
	l.pass(time.Second)
	expect("[2001:db8:2:1000::/52 up]")

	for i := range 20 {
		set(true, fmt.Sprintf("2001:db8:1%d::/48", i))
	}
	if status, _ := r1.Neighbour("isp"); len(status.Held) != 1+maxWithdrawn {
		t.Errorf("after many changes, R1 holds %d prefixes", len(status.Held))
	}
}
