package overlay

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/tipp"
)

const (
	// The number in the prefix is invitationVersion.
	invitationPrefix, invitationVersion = "nira1-", 1
	// MaxInvitation is in characters.
	MaxInvitation = 4096
)

// Secret makes an invitation's holder known, once.
type Secret [16]byte

// Digest is what the inviter keeps, so that its database gives no invitation away.
func (s Secret) Digest() string { return fmt.Sprintf("%x", sha256.Sum256(s[:])) }

// Invitation is all that one end needs to join another.
type Invitation struct {
	From addressing.Domain `cbor:"1,keyasint"`
	To   addressing.Domain `cbor:"2,keyasint"`
	// As is what the holder will be to the inviter: a customer, a peer or a host.
	As        tipp.Relationship `cbor:"3,keyasint"`
	Key       keys.Public       `cbor:"4,keyasint"`
	Secret    Secret            `cbor:"5,keyasint"`
	Addresses []config.Endpoint `cbor:"6,keyasint"`
	// Expires is in Unix time. Only the inviter's clock counts.
	Expires int64 `cbor:"7,keyasint"`
	// LossLimit, in per cent, is set if the tunnel is protected.
	LossLimit int `cbor:"8,keyasint,omitempty"`
}

// Encode returns one word, which needs no quotes in a shell.
func (i Invitation) Encode() string {
	body, _ := cbor.Marshal(i) // every field has an encoding
	return invitationPrefix + base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(body, crc32.ChecksumIEEE(body)))
}

// ParseInvitation overlooks the white space that mail adds.
func ParseInvitation(text string) (i Invitation, err error) {
	joined := strings.Join(strings.Fields(text), "")
	var version uint64
	if _, err := fmt.Sscanf(joined, "nira%d-", &version); err == nil && version > invitationVersion {
		return i, format.Check("the invitation", version, invitationVersion)
	}
	word, ours := strings.CutPrefix(joined, invitationPrefix)
	if !ours || len(text) > MaxInvitation {
		return i, fmt.Errorf(`this is not an invitation, which starts with %s and has up to %d characters; use the last line that "nira tunnel invite" printed`, invitationPrefix, MaxInvitation)
	}
	raw, err := base64.RawURLEncoding.DecodeString(word)
	end := len(raw) - crc32.Size
	if err != nil || end < 0 || crc32.ChecksumIEEE(raw[:end]) != binary.BigEndian.Uint32(raw[end:]) || cbor.Unmarshal(raw[:end], &i) != nil || !i.valid() {
		return Invitation{}, errors.New("the invitation is damaged or cut short; copy the whole of it again")
	}
	return i, nil
}

func (i Invitation) valid() bool {
	_, fromErr := addressing.ParseDomain(string(i.From))
	_, toErr := addressing.ParseDomain(string(i.To))
	bad := func(e config.Endpoint) bool { return e.UnmarshalText([]byte(e)) != nil }
	return fromErr == nil && toErr == nil && i.inviter() != "" && !i.Key.IsZero() && validLimit(i.LossLimit) &&
		len(i.Addresses) > 0 && len(i.Addresses) <= config.MaxEndpoints && !slices.ContainsFunc(i.Addresses, bad)
}

// inviter returns what the inviter is to the holder.
func (i Invitation) inviter() tipp.Relationship {
	return map[tipp.Relationship]tipp.Relationship{tipp.Customer: tipp.Provider, tipp.Peer: tipp.Peer, tipp.Host: tipp.Border}[i.As]
}

// Redirect replaces the addresses, unless there are none to put there.
func (i *Invitation) Redirect(addresses []config.Endpoint) error {
	if len(addresses) > config.MaxEndpoints {
		return fmt.Errorf("there are %d addresses; the limit is %d", len(addresses), config.MaxEndpoints)
	} else if len(addresses) > 0 {
		i.Addresses = addresses
	}
	return nil
}

// Agreement returns what the holder is to keep.
func (i Invitation) Agreement(device config.Interface) Agreement {
	return Agreement{Name: i.From, Relationship: i.inviter(), Key: i.Key, Addresses: i.Addresses, Interface: device, LossLimit: i.LossLimit}
}

// explain adds to a failure what the holder can see for itself.
func (i Invitation) explain(err error) error {
	if expires := time.Unix(i.Expires, 0); time.Now().After(expires) {
		return fmt.Errorf("the invitation expired at %s; ask %s for a new one (%w)", expires.UTC().Format(time.DateTime+" MST"), i.From, err)
	}
	return err
}
