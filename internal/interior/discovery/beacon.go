package discovery

import (
	"crypto/sha256"
	"errors"
	"net/netip"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/interior/linkstate"
)

// Role is what a router is on a LAN.
type Role uint8

// The roles.
const (
	Other Role = iota
	Backup
	Designated
)

// Beacon is what a router says on an interface at each tick. The caller signs it, and verifies it.
type Beacon struct {
	Port    string     `cbor:"1,keyasint"`
	Address netip.Addr `cbor:"2,keyasint"`
	// Boot names a run of the router. Stamp is in microseconds, and starts from Boot and only rises.
	Boot  int64 `cbor:"3,keyasint"`
	Stamp int64 `cbor:"4,keyasint"`
	// Token changes whenever the sender loses a router there, so that older receipts prove nothing.
	Token    [16]byte `cbor:"5,keyasint"`
	Shared   bool     `cbor:"6,keyasint,omitempty"`
	Priority uint8    `cbor:"7,keyasint,omitempty"`
	Role     Role     `cbor:"8,keyasint,omitempty"`
	Echoes   []Echo   `cbor:"9,keyasint,omitempty"`
}

// Echo returns the Stamp of a router's latest beacon, which has been held for so many microseconds.
type Echo struct {
	_           struct{} `cbor:",toarray"`
	Router      addressing.Domain
	Port        string
	Stamp, Held int64
}

// Encode returns what Decode reads.
func (b Beacon) Encode() []byte {
	data, _ := cbor.Marshal(b) // has nothing that could fail
	return data
}

// Decode checks the form and the limits.
func Decode(data []byte) (b Beacon, err error) {
	if cbor.Unmarshal(data, &b) != nil || !(linkstate.End{Router: "any", Port: b.Port}).Valid() || !linkLocal(b.Address) || b.Role > Designated || len(b.Echoes) > linkstate.MaxPeers {
		return Beacon{}, errors.New("a beacon is damaged")
	}
	return b, nil
}

func linkLocal(a netip.Addr) bool {
	return a.Is6() && !a.Is4In6() && a.IsLinkLocalUnicast() && a.Zone() == ""
}

func proof(token [16]byte, receiver linkstate.End) [16]byte {
	sum := sha256.Sum256(append(token[:], receiver.String()...))
	return [16]byte(sum[:])
}

func (m *Machine) stamp(now time.Time) int64 {
	return m.Boot() + now.Sub(m.started).Microseconds()
}

func (m *Machine) beacon(now time.Time, p *port) Beacon {
	b := Beacon{Port: p.Name, Address: p.Address, Boot: m.Boot(), Stamp: m.stamp(now), Token: p.token, Shared: p.Shared, Priority: p.Priority, Role: p.role}
	for _, n := range p.peers {
		if n.heard {
			b.Echoes = append(b.Echoes, Echo{Router: n.Router, Port: n.Port, Stamp: n.last.Stamp, Held: now.Sub(n.lastAt).Microseconds()})
		}
	}
	return b
}
