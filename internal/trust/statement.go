package trust

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/internal/keys"
)

// purpose keeps a statement's signature from meaning anything elsewhere.
const purpose = "nira statement 1\x00"

// version is that of a Claim. It has its own, since it is passed on unchanged and kept as evidence.
const version = 1

// Kind is what a statement is about.
type Kind uint8

// The kinds.
const (
	// Grant gives Prefix, out of Parent, to the customer Subject; or with no Subject, to the issuer's LAN.
	Grant Kind = iota + 1
	// Peering is one side's word that it peers with Subject.
	Peering
	// Transit offers Subject a way through Prefix.
	Transit
	// Link is the state of the link to Subject. A higher Serial is later.
	Link
	// Session binds a connection to the issuer.
	Session
	// Holder gives the block Prefix to the host whose key has the Digest.
	Holder
)

// Claim is what a domain signs.
type Claim struct {
	// Version is left out while it is 1.
	Version uint64            `cbor:"0,keyasint,omitzero"`
	Kind    Kind              `cbor:"1,keyasint"`
	Issuer  addressing.Domain `cbor:"2,keyasint"`
	Subject addressing.Domain `cbor:"3,keyasint,omitzero"`
	Parent  netip.Prefix      `cbor:"4,keyasint,omitzero"`
	Prefix  netip.Prefix      `cbor:"5,keyasint,omitzero"`
	// Digest covers what the message beside the statement says.
	Digest [sha256.Size]byte `cbor:"6,keyasint,omitzero"`
	Up     bool              `cbor:"7,keyasint,omitzero"`
	// Serial is in microseconds, and Issued and Expires in seconds, of Unix time.
	Serial  int64 `cbor:"8,keyasint,omitzero"`
	Issued  int64 `cbor:"9,keyasint,omitzero"`
	Expires int64 `cbor:"10,keyasint,omitzero"`
}

func (c Claim) String() string {
	when := func(t int64) string { return time.Unix(t, 0).UTC().Format(time.DateTime) }
	period := fmt.Sprintf("from %s to %s UTC", when(c.Issued), when(c.Expires))
	switch {
	case c.Kind == Grant && c.Subject == "":
		return fmt.Sprintf("%s gives %s, out of %s, to its own LAN, %s", c.Issuer, c.Prefix, c.Parent, period)
	case c.Kind == Grant:
		return fmt.Sprintf("%s gives %s, out of %s, to %s, %s", c.Issuer, c.Prefix, c.Parent, c.Subject, period)
	case c.Kind == Peering:
		return fmt.Sprintf("%s peers with %s, %s", c.Issuer, c.Subject, period)
	case c.Kind == Transit:
		return fmt.Sprintf("%s offers %s transit through %s, %s", c.Issuer, c.Subject, c.Prefix, period)
	case c.Kind == Holder:
		return fmt.Sprintf("%s gives %s to the host whose key has the digest %x, %s", c.Issuer, c.Prefix, c.Digest[:4], period)
	case c.Kind == Link:
		state := "down"
		if c.Up {
			state = "up"
		}
		return fmt.Sprintf("%s has its link to %s %s, in record %d, digest %x", c.Issuer, c.Subject, state, c.Serial, c.Digest[:4])
	}
	return fmt.Sprintf("%s opens a session", c.Issuer)
}

// Statement is a claim, its signature and the signer's certificate. Anyone who has the
// root can check it, so it is a proof wherever it is shown.
type Statement struct {
	Claim
	// Encoded is the whole. Statements may be joined end to end.
	Encoded string

	body, signature, certificate string
}

// Hash identifies a statement.
func (s Statement) Hash() [sha256.Size]byte { return sha256.Sum256([]byte(s.Encoded)) }

func (s Statement) signed() []byte {
	return []byte(purpose + s.Encoded[:len(s.Encoded)-len(s.signature)])
}

// Split decodes statements. It checks no signature.
func Split(encoded string) (statements []Statement, err error) {
	const lengths = 4
	for len(encoded) > 0 {
		if len(encoded) < lengths {
			return nil, Forged.Because("a statement is cut short")
		}
		body := lengths + int(binary.BigEndian.Uint16([]byte(encoded[:2])))
		signed := body + int(binary.BigEndian.Uint16([]byte(encoded[2:lengths])))
		end := signed + ed25519.SignatureSize
		if len(encoded) < end {
			return nil, Forged.Because("a statement is cut short")
		}
		s := Statement{Encoded: encoded[:end], body: encoded[lengths:body], certificate: encoded[body:signed], signature: encoded[signed:end]}
		if !s.decode() {
			// To call a later one forged would accuse a domain of having upgraded.
			if later := format.CheckCBOR("a statement", []byte(s.body), version); later != nil {
				return nil, Unsigned.Because("%v", later)
			}
			return nil, Forged.Because("a statement is malformed")
		}
		statements, encoded = append(statements, s), encoded[end:]
	}
	return statements, nil
}

func (s *Statement) decode() bool {
	const maxBody = 512
	named := func(d addressing.Domain) bool { _, err := addressing.ParseDomain(string(d)); return err == nil }
	return len(s.body) <= maxBody && len(s.certificate) <= maxCertificate && cbor.Unmarshal([]byte(s.body), &s.Claim) == nil &&
		s.Version <= version && s.Kind >= Grant && s.Kind <= Holder && named(s.Issuer) && (s.Subject == "" || named(s.Subject)) &&
		s.Prefix == s.Prefix.Masked() && s.Parent == s.Parent.Masked()
}

// Signer is a domain's certificate, with its private key.
type Signer struct {
	*Certificate
	key ed25519.PrivateKey
}

// NewSigner picks the key that a certificate is for.
func NewSigner(c *Certificate, among ...ed25519.PrivateKey) (*Signer, bool) {
	for _, key := range among {
		if keys.PublicOf(key) == c.Key {
			return &Signer{c, key}, true
		}
	}
	return nil, false
}

// Sign always gives the same statement for the same claim.
func (s *Signer) Sign(c Claim) Statement {
	body, _ := cbor.Marshal(c) // has nothing that could fail
	lengths := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, uint16(len(body))), uint16(len(s.parsed.Raw)))
	signed := string(lengths) + string(body) + string(s.parsed.Raw)
	encoded := signed + string(ed25519.Sign(s.key, []byte(purpose+signed)))
	end := len(lengths) + len(body)
	return Statement{c, encoded, encoded[len(lengths):end], encoded[len(signed):], encoded[end:len(signed)]}
}

// String has no secret.
func (s *Signer) String() string {
	return fmt.Sprintf("serial %s, until %s", s.Serial, s.Expires.Format(time.DateOnly))
}
