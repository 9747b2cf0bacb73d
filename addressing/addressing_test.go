package addressing

import (
	"net/netip"
	"strings"
	"testing"
)

func segment(chain, peer string) Segment {
	s := Segment{Prefix: netip.MustParsePrefix("3fff:1::/32"), Peer: Domain(peer)}
	for name := range strings.SplitSeq(chain, "/") {
		s.Path = append(s.Path, Domain(name))
	}
	if peer != "" {
		s.Prefix = PeeringHalf(s.Path[0], s.Peer)
	}
	return s
}

func TestRoute(t *testing.T) {
	for name, c := range map[string]struct {
		src, dst Segment
		want     string
	}{
		"turns at a shared root":       {segment("B1/R1/N1", ""), segment("B1/R3/N3", ""), "N1 R1 B1 R3 N3"},
		"turns at the first shared":    {segment("B1/R2/N1", ""), segment("B2/r2/N2", ""), "N1 r2 N2"},
		"crosses the Core":             {segment("B1/R1/N1", ""), segment("B2/R3/N3", ""), "N1 R1 B1 B2 R3 N3"},
		"crosses a peering":            {segment("R2/N1", "R3"), segment("R3/N3", "R2"), "N1 R2 R3 N3"},
		"mixed, with a shared domain":  {segment("B1/R2/N1", ""), segment("R2/N2", "R3"), "N1 R2 N2"},
		"stays in one domain":          {segment("B1/R1/N1", ""), segment("B1/R2/N1", ""), "N1"},
		"global to peering is none":    {segment("B1/R1/N1", ""), segment("R3/N3", "R2"), ""},
		"two unlike peerings are none": {segment("R2/N1", "R3"), segment("R3/N3", "R1"), ""},
	} {
		if got, ok := Route(c.src, c.dst); got.Join(" ") != c.want || ok != (c.want != "") {
			t.Errorf("%s: got %v, %v", name, got, ok)
		}
	}
}

func TestSlots(t *testing.T) {
	for customers, want := range map[int]int{0: 4, 7: 4, 8: 5, 15: 5, 16: 6, 6686: 14} {
		if got := SlotBits(customers); got != want {
			t.Errorf("%d customers: %d bits, want %d", customers, got, want)
		}
	}
	for _, c := range []struct {
		prefix string
		width  int
		slot   uint32
		want   string
	}{
		{"3fff:1::/32", 4, 3, "3fff:1:3000::/36"},
		{"3fff:1:8000::/33", 9, 0x101, "3fff:1:c040::/42"},
		{"3fff:1::/92", 4, 15, "3fff:1::f:0:0/96"},
		{"3fff:1::/93", 4, 1, "invalid Prefix"},
		{"3fff:1::/32", 4, 16, "invalid Prefix"},
		{"192.0.2.0/24", 4, 1, "invalid Prefix"},
	} {
		if got, err := Subdivide(netip.MustParsePrefix(c.prefix), c.width, c.slot); got.String() != c.want || got.IsValid() != (err == nil) {
			t.Errorf("%+v: got %v, %v", c, got, err)
		}
	}
	if got, err := Subdivide(netip.Prefix{}, 4, 1); err == nil {
		t.Errorf("a slot of no prefix is %v", got)
	}
	for prefix, want := range map[string]int{"3fff::/32": 64, "3fff::/62": 66, "3fff::/96": 96} {
		if got := LAN(netip.MustParsePrefix(prefix), 4).Bits(); got != want {
			t.Errorf("the LAN of %s is a /%d, want /%d", prefix, got, want)
		}
	}
}

func TestPeeringPrefix(t *testing.T) {
	// printf r2/r3 | sha256sum
	if got := PeeringPrefix("R3", "r2").String(); got != "fdf0:1413:668c::/48" {
		t.Errorf("got %s", got)
	}
	if first, second := PeeringHalf("R2", "R3").String(), PeeringHalf("R3", "R2").String(); first != "fdf0:1413:668c::/49" || second != "fdf0:1413:668c:8000::/49" {
		t.Errorf("the halves are %s and %s", first, second)
	}
}

func TestValidate(t *testing.T) {
	wrongHalf := segment("R2/N1", "R3")
	wrongHalf.Prefix = PeeringHalf("R3", "R2")
	for want, s := range map[string]Segment{
		"twice":             segment("B1/R1/b1", ""),
		"not valid":         segment("B1/R 1", ""),
		"peers with itself": segment("R2", "r2"),
		"not a subdivision": wrongHalf,
		"the limit":         segment(strings.Repeat("a/", MaxPath)+"b", ""),
	} {
		if err := s.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	if err := segment("3356/64500", "").Validate(); err != nil {
		t.Error(err)
	}
}
