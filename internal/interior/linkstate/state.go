// Package linkstate is what each router says of itself and its links, and the map
// of the domain that follows from all that they say.
package linkstate

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/fxamacker/cbor/v2"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/algorithm"
)

// The limits of a State.
const (
	MaxPorts      = 64
	MaxPeers      = 31 // on one port
	MaxProperties = 36 // of a router, or of a port

	maxName, maxText, maxPortName = 32, 64, 15 // bytes
)

// Address is the property of a router that has its address in another IGP.
const Address = "address"

// End is one interface of a router, whose name is folded.
type End struct {
	Router addressing.Domain `cbor:"1,keyasint"`
	Port   string            `cbor:"2,keyasint"`
}

func (e End) String() string { return string(e.Router) + "/" + e.Port }

// Valid reports whether both names are within their limits.
func (e End) Valid() bool {
	_, err := addressing.ParseDomain(string(e.Router))
	return err == nil && e.Router == e.Router.Fold() && validPort(e.Port)
}

func validPort(name string) bool { return name != "" && len(name) <= maxPortName }

// State is the body of a router's advertisement of its links.
type State struct {
	Properties algorithm.Properties `cbor:"1,keyasint,omitempty"`
	Ports      []Port               `cbor:"2,keyasint,omitempty"`
}

// Port is an interface on which other routers are.
type Port struct {
	Name       string               `cbor:"1,keyasint"`
	Properties algorithm.Properties `cbor:"2,keyasint,omitempty"`
	// Designated stands for the LAN, if this is one.
	Designated End    `cbor:"3,keyasint,omitzero"`
	Peers      []Peer `cbor:"4,keyasint,omitempty"`
}

// Peer is one end's half of a link. A direction is in the map if one end Sends, and the other Hears.
type Peer struct {
	End
	Sends bool `cbor:"3,keyasint,omitempty"`
	Hears bool `cbor:"4,keyasint,omitempty"`
	// Receipt is set on a link that cannot carry the answer to a beacon.
	Receipt Receipt `cbor:"5,keyasint,omitzero"`
}

// Receipt tells the sender on a one-way link that it is heard, and where to send.
type Receipt struct {
	// Proof can be made only from a recent beacon, and only for one receiver.
	Proof   [16]byte   `cbor:"1,keyasint"`
	Address netip.Addr `cbor:"2,keyasint"`
	MAC     [6]byte    `cbor:"3,keyasint"`
}

// Encode always gives the same bytes for the same state.
func (s *State) Encode() []byte {
	mode, _ := cbor.CoreDetEncOptions().EncMode() // the options are the library's own
	data, _ := mode.Marshal(s)                    // has nothing that could fail
	return data
}

// Decode checks every limit.
func Decode(data []byte) (*State, error) {
	s := &State{}
	if cbor.Unmarshal(data, s) != nil || len(s.Ports) > MaxPorts {
		return nil, errors.New("the link state is damaged, or has too many interfaces")
	}
	for i, p := range s.Ports {
		repeated := slices.ContainsFunc(s.Ports[:i], func(other Port) bool { return other.Name == p.Name })
		if repeated || !validPort(p.Name) || len(p.Peers) > MaxPeers || p.Designated != (End{}) && !p.Designated.Valid() {
			return nil, fmt.Errorf("the link state of the interface %.20q is not valid", p.Name)
		} else if err := CheckProperties(p.Properties); err != nil {
			return nil, err
		}
		for j, peer := range p.Peers {
			if !peer.Valid() || slices.ContainsFunc(p.Peers[:j], func(other Peer) bool { return other.End == peer.End }) {
				return nil, fmt.Errorf("a router on the interface %q is not valid", p.Name)
			}
		}
	}
	return s, CheckProperties(s.Properties)
}

// CheckProperties checks their number, their names and their values.
func CheckProperties(p algorithm.Properties) error {
	if len(p) > MaxProperties {
		return fmt.Errorf("there are %d properties; the limit is %d", len(p), MaxProperties)
	}
	for name, value := range p {
		if name == "" || len(name) > maxName || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789_-") != "" {
			return fmt.Errorf("%.70q is not a property's name; use 1 to %d small letters, digits, hyphens and underscores", name, maxName)
		}
		valid := false
		switch v := value.(type) {
		case bool:
			valid = true
		case float64:
			valid = !math.IsNaN(v) && !math.IsInf(v, 0)
		case string:
			valid = len(v) <= maxText && utf8.ValidString(v)
		}
		if !valid {
			return fmt.Errorf("the property %s is not valid; use a finite number, true, false, or text of up to %d bytes", name, maxText)
		}
	}
	return nil
}
