package advert

import (
	"fmt"
	"net/netip"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/trust"
)

// Kind is what an advert is about.
type Kind string

// The kinds. Beacons and modules are not flooded.
const (
	State         Kind = "state"
	Report        Kind = "report"
	Neighbour     Kind = "neighbour"
	LAN           Kind = "lan"
	External      Kind = "external"
	Configuration Kind = "configuration"
	Beacon        Kind = "beacon"
	Module        Kind = "module"
)

// The limits of bodies and files, in bytes.
const (
	MaxItem = 1 << 20
	MaxFile = 16 << 20
)

// limit is that of a body, or 0 for no kind of ours.
func (k Kind) limit() int {
	switch k {
	case Beacon:
		return 4 << 10
	case Report:
		return 64 << 10
	case Configuration:
		return 256 << 10
	case State:
		return 512 << 10
	case Neighbour, LAN, External:
		return MaxItem
	case Module:
		return MaxFile - Overhead
	}
	return 0
}

// IsItem reports whether the kind is one that borders share, of which a router may have many.
func (k Kind) IsItem() bool { return k == Neighbour || k == LAN || k == External }

// Topic names one of an originator's adverts.
type Topic struct {
	Kind Kind
	Name string
}

// Fits checks the kind, the name, and the size of a body. A name has one spelling.
func (t Topic) Fits(body []byte) error {
	named := t.Name == ""
	switch t.Kind {
	case Neighbour:
		d, err := addressing.ParseDomain(t.Name)
		named = err == nil && d == d.Fold()
	case External:
		p, err := netip.ParsePrefix(t.Name)
		named = err == nil && p.Masked().String() == t.Name
	}
	if limit := t.Kind.limit(); limit == 0 || !named {
		return fmt.Errorf("there is no advertisement of the kind %.20q and the name %.70q", t.Kind, t.Name)
	} else if len(body) > limit {
		return fmt.Errorf("the %s has %d bytes; the limit is %d", t.Kind, len(body), limit)
	}
	return nil
}

// Forbidden is the fault of signing what one's certificate does not allow.
const Forbidden trust.Fault = "forbidden"

// AllowedBy checks that a certificate's holder may sign for the topic.
func (t Topic) AllowedBy(c *trust.Certificate) error {
	role, listed, g := trust.Router, true, c.Rights
	if g == nil {
		g = &trust.Rights{}
	}
	switch t.Kind {
	case Configuration:
		role = trust.Operator
	case Module:
		role = trust.SoftwareMaster
	case Neighbour:
		listed = g.AllowsNeighbour(addressing.Domain(t.Name))
	case LAN:
		listed = g.LAN
	case External:
		p, err := netip.ParsePrefix(t.Name)
		listed = err == nil && g.AllowsExternal(p)
	}
	if g.Role != role {
		return Forbidden.Because(`%s may not sign a %s; that takes a certificate from "nira keys issue --role %s"`, c.Name, t.Kind, role)
	} else if !listed {
		return Forbidden.Because("the certificate of %s does not allow the %s %q; issue one that does", c.Name, t.Kind, t.Name)
	}
	return nil
}
