package addressing

import (
	"fmt"
	"net/netip"
	"slices"
)

// MaxPath is the most domains on one chain. Slots of 4 bits take a /32 to /96
// in 17.
const MaxPath = 20

// Segment is half of a route: a prefix, and the chain of domains that
// allocated it.
type Segment struct {
	Prefix netip.Prefix `json:"prefix"`
	// Path runs from the top down, and ends at the domain that holds Prefix.
	Path Path `json:"path"`
	// Peer is the other side of the peering at the top of Path. It is empty
	// for a global segment, whose top is in the Core.
	Peer Domain `json:"peer,omitempty"`
}

// Peering reports whether the segment is rooted in a peering link.
func (s Segment) Peering() bool { return s.Peer != "" }

// Equal reports whether two segments are the same.
func (s Segment) Equal(other Segment) bool {
	return s.Prefix == other.Prefix && s.Peer.Is(other.Peer) && s.Path.Equal(other.Path)
}

// Validate checks a segment that came from someone else: its names, that its
// chain has no loop, and that its prefix lies where its root says.
func (s Segment) Validate() error {
	if len(s.Path) == 0 || len(s.Path) > MaxPath {
		return fmt.Errorf("the chain of %s has %d domains; the limit is 1 to %d", s.Prefix, len(s.Path), MaxPath)
	}
	for i, d := range s.Path {
		if _, err := ParseDomain(string(d)); err != nil {
			return fmt.Errorf("the chain of %s: %w", s.Prefix, err)
		}
		if s.Path[:i].Contains(d) {
			return fmt.Errorf("the chain of %s passes %s twice", s.Prefix, d)
		}
	}
	root := Global()
	if s.Peering() {
		if _, err := ParseDomain(string(s.Peer)); err != nil {
			return fmt.Errorf("the peer of %s: %w", s.Prefix, err)
		}
		if s.Peer.Is(s.Path[0]) {
			return fmt.Errorf("%s claims that %s peers with itself", s.Prefix, s.Peer)
		}
		root = PeeringHalf(s.Path[0], s.Peer)
	}
	if s.Prefix != s.Prefix.Masked() || !Covers(root, s.Prefix) {
		return fmt.Errorf("%s is not a subdivision of %s", s.Prefix, root)
	}
	return nil
}

// Route returns the domains that a packet crosses from an address of src to
// an address of dst, and false if the pair is no route.
//
// The packet climbs the source's chain to the first domain that is also on the
// destination's, and descends from there. With no such domain it crosses the
// Core, or the peering whose two halves the segments are. Any further domains
// inside the Core are BGP's choice, and are not listed.
func Route(src, dst Segment) (Path, bool) {
	route := make(Path, 0, len(src.Path)+len(dst.Path))
	for _, d := range slices.Backward(src.Path) {
		if turn := dst.Path.Index(d); turn >= 0 {
			return append(route, dst.Path[turn:]...), true
		}
		route = append(route, d)
	}
	if len(src.Path) == 0 || len(dst.Path) == 0 {
		return nil, false
	}
	core := !src.Peering() && !dst.Peering()
	bridge := src.Peer.Is(dst.Path[0]) && dst.Peer.Is(src.Path[0])
	if !core && !bridge {
		return nil, false
	}
	return append(route, dst.Path...), true
}
