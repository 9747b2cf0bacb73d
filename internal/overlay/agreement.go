// Package overlay makes links across the Internet. Each is a TUN interface whose packets
// travel as QUIC datagrams, between two ends that know each other's keys from an invitation.
// To the rest of nira it is a cable, which has a carrier while the ends are connected.
package overlay

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/overlay/protect"
	"github.com/nira/nira/internal/system"
	"github.com/nira/nira/tipp"
)

// Agreement is what one end keeps of a tunnel. It has no secret.
type Agreement struct {
	// Name, Relationship and Key are the other end's.
	Name         addressing.Domain `json:"name"`
	Relationship tipp.Relationship `json:"relationship"`
	Key          keys.Public       `json:"key,omitzero"`
	// Addresses are set at the end that dials, which is the one that was invited.
	Addresses []config.Endpoint `json:"addresses,omitempty"`
	Interface config.Interface  `json:"interface"`
	Cost      *int              `json:"cost,omitempty"`
	Tags      []config.Tag      `json:"tags,omitempty"`
	// LossLimit, in per cent, is set if the tunnel is protected.
	LossLimit int `json:"loss_limit,omitempty"`
}

func validLimit(percent int) bool { return percent == 0 || protect.CheckLimit(percent) == nil }

// Dials reports whether this is the end that does.
func (a Agreement) Dials() bool { return len(a.Addresses) > 0 }

// Far returns the other end's address on the link.
func (a Agreement) Far() netip.Addr { return linkLocal(!a.Dials()) }

func linkLocal(dials bool) netip.Addr {
	if dials {
		return netip.MustParseAddr("fe80::2")
	}
	return netip.MustParseAddr("fe80::1")
}

// InterfacePrefix starts the name of every tunnel's interface.
const InterfacePrefix = "nira-t"

// NewInterface returns a name that no earlier tunnel had. Go remembers a name's index
// for a minute, so one that was used again would lead nowhere.
func NewInterface() config.Interface {
	var random [4]byte
	_, _ = rand.Read(random[:]) // never fails
	return config.Interface(InterfacePrefix + hex.EncodeToString(random[:]))
}

// fileVersion is that of a host's agreementFile.
const fileVersion = 1

type agreementFile struct {
	Version int `json:"version"`
	Agreement
}

// Load reads a host's agreement. It returns nil if there is none.
func Load(data string) (*Agreement, error) {
	text, err := os.ReadFile(config.TunnelFile(data))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, system.Explain(err)
	} else if err := format.CheckJSON(config.TunnelFile(data), text, fileVersion); err != nil {
		return nil, err
	}
	var a Agreement
	if json.Unmarshal(text, &a) != nil || !a.Dials() || a.Key.IsZero() || a.Interface != config.TunnelInterface || !validLimit(a.LossLimit) {
		return nil, fmt.Errorf("%s is damaged; remove it, and accept a new invitation", config.TunnelFile(data))
	}
	return &a, nil
}

// Save stores the agreement that a function makes, for a host. That is called only once the
// folder has taken a file, so that no invitation is spent in vain.
func Save(data string, agree func() (Agreement, error)) (a Agreement, err error) {
	if err := os.MkdirAll(data, 0o755); err != nil {
		return a, system.Explain(err)
	}
	file, err := os.CreateTemp(data, ".tunnel")
	if err != nil {
		return a, system.Explain(err)
	}
	defer os.Remove(file.Name())
	defer file.Close()
	if a, err = agree(); err != nil {
		return a, err
	}
	// The agent need not run as the user who accepts.
	if err = errors.Join(json.NewEncoder(file).Encode(agreementFile{fileVersion, a}), file.Chmod(0o644), file.Sync()); err == nil {
		err = os.Rename(file.Name(), config.TunnelFile(data))
	}
	return a, err
}
