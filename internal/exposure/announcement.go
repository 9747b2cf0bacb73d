// Package exposure is routing as the firewall (Zhao and others, Source Prefix Filtering in
// ROFL, 2009). A host's Rules become an Announcement for each of its chains. A Relay at each
// border passes those up, and makes of them a Filter for the forwarder. It does no I/O and
// reads no clock. docs/expose.md specifies it.
package exposure

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/nira/nira/addressing"
)

// Limits on an announcement.
const (
	// BlockBits is the length of a destination: one host's block.
	BlockBits = 112
	// MaxEntries keeps it within a message of TIPP.
	MaxEntries = 1 << 16
	// MaxConfined is how many services may have a region.
	MaxConfined = 64
	// MaxRegion is the domains of one.
	MaxRegion   = 64
	MaxLifetime = time.Hour
	maxVoucher  = 64 << 10
)

// purpose keeps the signature from meaning anything elsewhere.
const purpose = "nira announcement 1\x00"

// Service is the ports that have the same sources, so redundant announcements are merged.
type Service struct {
	Ports []Ports `cbor:"1,keyasint"`
	// Sources is empty for the paper's infinite metric.
	Sources Sources `cbor:"2,keyasint,omitempty"`
	// Region is set for a service that is confined.
	Region addressing.Path `cbor:"3,keyasint,omitempty"`
	// Salt keeps those outside the region from guessing the service from its digest.
	Salt []byte `cbor:"4,keyasint,omitempty"`
}

func (s Service) confined() bool { return len(s.Region) > 0 }

func (s Service) digest() [sha256.Size]byte { return sha256.Sum256(marshal(s)) }

// Announcement is all that a host says of its block on one chain. Its services do not overlap,
// since the host has found each port's longest match. It is never modified once it is signed.
type Announcement struct {
	Destination netip.Prefix `cbor:"1,keyasint"`
	// Serial is when it was signed, in microseconds of Unix time.
	Serial   int64         `cbor:"2,keyasint"`
	Lifetime time.Duration `cbor:"3,keyasint"`
	// Closed refuses the ports of no service.
	Closed bool `cbor:"4,keyasint,omitempty"`
	// Ephemeral is where replies to the host's own datagrams come.
	Ephemeral Ports     `cbor:"5,keyasint"`
	Services  []Service `cbor:"6,keyasint,omitempty"`
	// Withheld stands for the services whose regions it has left.
	Withheld  [][sha256.Size]byte `cbor:"7,keyasint,omitempty"`
	Key       ed25519.PublicKey   `cbor:"8,keyasint,omitempty"`
	Signature []byte              `cbor:"9,keyasint,omitempty"`
	// Voucher is the word of the host's own border that the block is that key's.
	Voucher []byte `cbor:"10,keyasint,omitempty"`
}

func marshal(v any) []byte {
	body, _ := cbor.Marshal(v) // has nothing that could fail
	return body
}

// Entries is what it counts for in a quota: one, and one for each range, source and domain.
func (a Announcement) Entries() int {
	entries := 1
	for _, s := range a.Services {
		entries += len(s.Ports) + len(s.Sources) + len(s.Region)
	}
	return entries
}

// without moves some confined services to Withheld.
func (a Announcement) without(leave func(Service) bool) Announcement {
	if !slices.ContainsFunc(a.Services, Service.confined) {
		return a
	}
	all := a.Services
	a.Services, a.Withheld = nil, slices.Clone(a.Withheld)
	for _, s := range all {
		if s.confined() && leave(s) {
			a.Withheld = append(a.Withheld, s.digest())
		} else {
			a.Services = append(a.Services, s)
		}
	}
	return a
}

// For returns what a domain may be sent. The signature still holds.
func (a Announcement) For(domain addressing.Domain) Announcement {
	return a.without(func(s Service) bool { return !s.Region.Contains(domain) })
}

func (a Announcement) signed() []byte {
	a = a.without(func(Service) bool { return true })
	a.Withheld = slices.SortedFunc(slices.Values(a.Withheld), func(x, y [sha256.Size]byte) int { return bytes.Compare(x[:], y[:]) })
	a.Signature, a.Voucher = nil, nil
	return append([]byte(purpose), marshal(a)...)
}

// Sign returns the announcement with a serial, and the host's signature.
func (a Announcement) Sign(key ed25519.PrivateKey, serial int64) Announcement {
	a.Serial, a.Key, a.Services = serial, key.Public().(ed25519.PublicKey), slices.Clone(a.Services)
	for i, s := range a.Services {
		if s.confined() {
			a.Services[i].Salt = []byte(rand.Text())
		}
	}
	a.Signature = ed25519.Sign(key, a.signed())
	return a
}

// Verify checks the host's signature.
func (a Announcement) Verify() error {
	if len(a.Key) != ed25519.PublicKeySize || !ed25519.Verify(a.Key, a.signed(), a.Signature) {
		return errors.New("it differs from what its host signed")
	}
	return nil
}

// Says reports whether two announcements have the same effect.
func (a Announcement) Says(b Announcement) bool {
	return a.Destination == b.Destination && a.Closed == b.Closed && a.Ephemeral == b.Ephemeral && slices.EqualFunc(a.Services, b.Services, func(s, t Service) bool {
		return slices.Equal(s.Ports, t.Ports) && slices.Equal(s.Sources, t.Sources) && slices.Equal(s.Region, t.Region)
	})
}

func validBlock(p netip.Prefix) bool {
	return p.Addr().Is6() && p.Bits() == BlockBits && p == p.Masked()
}

func (a Announcement) validate() error {
	const maxSalt = 32
	var all []Ports
	confined := len(a.Withheld)
	for _, s := range a.Services {
		if all = append(all, s.Ports...); s.confined() {
			confined++
		}
		if len(s.Ports) == 0 || !s.Sources.valid() || len(s.Region) > MaxRegion || len(s.Salt) > maxSalt || slices.ContainsFunc(s.Region, misnamed) {
			return errors.New("a service has no ports, sources that are out of order, or a region that is not valid")
		}
	}
	slices.SortFunc(all, Ports.Compare)
	for i, p := range all {
		if p.Protocol != TCP && p.Protocol != UDP || p.First > p.Last || i > 0 && all[i-1].Has(p.Protocol, p.First) {
			return fmt.Errorf("%s is not a range, or overlaps another", p)
		}
	}
	switch {
	case !validBlock(a.Destination):
		return fmt.Errorf("the destination %s is not a /%d", a.Destination, BlockBits)
	case a.Ephemeral.Protocol != UDP || a.Ephemeral.First > a.Ephemeral.Last:
		return errors.New("the ephemeral ports are not a range of UDP")
	case a.Entries() > MaxEntries || confined > MaxConfined || len(a.Voucher) > maxVoucher || a.Lifetime <= 0 || a.Lifetime > MaxLifetime:
		return fmt.Errorf("an announcement may have %d entries, %d regions, %d bytes of voucher and a lifetime of %s", MaxEntries, MaxConfined, maxVoucher, MaxLifetime)
	}
	return nil
}

func misnamed(d addressing.Domain) bool {
	_, err := addressing.ParseDomain(string(d))
	return err != nil
}

// Aggregate returns an announcement of at most so many entries, if there is room for one. It passes
// all that this passes: it drops the sources first, and then covers the last ranges with one.
func (a Announcement) Aggregate(room int) (Announcement, bool) {
	// Beside its ranges it needs itself, one source, and a covering range for each protocol.
	const overhead = 4
	if a.Entries() <= room {
		return a, true
	} else if room < overhead {
		return Announcement{}, false
	}
	var exceptions []Ports
	for _, s := range a.Services {
		if admits := len(s.Sources) > 0; admits == a.Closed {
			exceptions = append(exceptions, s.Ports...)
		}
	}
	exceptions = joinPorts(exceptions)
	kept := Service{Ports: slices.Clone(exceptions[:min(len(exceptions), room-overhead)])}
	for i := len(kept.Ports); a.Closed && i < len(exceptions); i++ {
		if last := len(kept.Ports) - 1; i > room-overhead && kept.Ports[last].Protocol == exceptions[i].Protocol {
			kept.Ports[last].Last = exceptions[i].Last
		} else {
			kept.Ports = append(kept.Ports, exceptions[i])
		}
	}
	if a.Closed {
		kept.Sources = Anyone()
	}
	if a.Services, a.Signature, a.Voucher = nil, nil, nil; len(kept.Ports) > 0 {
		a.Services = []Service{kept}
	}
	return a, true
}
