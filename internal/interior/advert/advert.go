// Package advert is the one signed envelope of a domain's interior. It carries what routers
// advertise, their beacons, the operator's configuration and modules. The kind is signed, so none
// passes for another.
package advert

import (
	"cmp"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/fxamacker/cbor/v2"

	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/trust"
)

// Advert is never modified once it is signed or decoded.
type Advert struct {
	Certificate []byte
	Topic
	Sequence uint64
	// Body is nil in a withdrawal.
	Body      []byte
	Signature []byte

	digest [sha256.Size]byte
}

// wireFormat is the version of the envelope, and of each kind of body. It stays the first element in every later one.
const wireFormat = 1

type wire struct {
	_           struct{} `cbor:",toarray"`
	Format      uint64
	Certificate []byte
	Kind        Kind
	Name        string
	Sequence    uint64
	Body        []byte
	Signature   []byte
}

// Overhead bounds the bytes of an encoded Advert, beyond its body.
const Overhead = 1280

const purpose = "nira interior 1\x00"

// seal works out what is signed. It hashes the body, so that the work for a large one falls to whoever decodes it.
func (a *Advert) seal() {
	var body []byte
	if a.Body != nil {
		sum := sha256.Sum256(a.Body)
		body = sum[:]
	}
	signed, _ := cbor.Marshal(wire{Format: wireFormat, Certificate: a.Certificate, Kind: a.Kind, Name: a.Name, Sequence: a.Sequence, Body: body}) // has nothing that could fail
	a.digest = sha256.Sum256(signed)
}

func (a *Advert) signed() []byte { return append([]byte(purpose), a.digest[:]...) }

// SignedBy checks the signature, which is the costly part.
func (a *Advert) SignedBy(key keys.Public) bool {
	return ed25519.Verify(key[:], a.signed(), a.Signature)
}

// Encode returns what Decode reads.
func (a *Advert) Encode() []byte {
	data, _ := cbor.Marshal(wire{Format: wireFormat, Certificate: a.Certificate, Kind: a.Kind, Name: a.Name, Sequence: a.Sequence, Body: a.Body, Signature: a.Signature})
	return data
}

// Decode checks the form and the limits, and not who signed.
func Decode(data []byte) (*Advert, error) {
	var w wire
	if cbor.Unmarshal(data, &w) != nil || w.Format != wireFormat || len(w.Signature) != ed25519.SignatureSize || len(data) > len(w.Body)+Overhead {
		var first [1]uint64
		_ = cbor.Unmarshal(data, &first) // what has no version is damaged
		return nil, cmp.Or(format.Check("it", first[0], wireFormat), errors.New("it is not signed, or it is damaged"))
	}
	a := &Advert{Certificate: w.Certificate, Topic: Topic{w.Kind, w.Name}, Sequence: w.Sequence, Body: w.Body, Signature: w.Signature}
	if err := a.Fits(a.Body); err != nil {
		return nil, err
	}
	a.seal()
	return a, nil
}

// Version orders the adverts of one originator and topic. Sum settles a tie, so that all
// routers keep the same one of two that bear one number.
type Version struct{ Sequence, Sum uint64 }

// Version returns the advert's.
func (a *Advert) Version() Version { return Version{a.Sequence, binary.BigEndian.Uint64(a.digest[:])} }

// After reports whether v is the newer.
func (v Version) After(other Version) bool {
	return v.Sequence > other.Sequence || v.Sequence == other.Sequence && v.Sum > other.Sum
}

// Signer is a certificate with its private key.
type Signer struct {
	Certificate *trust.Certificate
	Key         ed25519.PrivateKey
}

// NewSigner finds a certificate's key among some.
func NewSigner(c *trust.Certificate, among ...ed25519.PrivateKey) (*Signer, error) {
	for _, key := range among {
		if keys.PublicOf(key) == c.Key {
			return &Signer{c, key}, nil
		}
	}
	return nil, fmt.Errorf("the certificate of %s is for another key; give the file that has %s", c.Name, c.Key)
}

// Sign does not ask whether the certificate allows it.
func (s *Signer) Sign(topic Topic, sequence uint64, body []byte) *Advert {
	a := &Advert{Certificate: s.Certificate.DER(), Topic: topic, Sequence: sequence, Body: body}
	a.seal()
	a.Signature = ed25519.Sign(s.Key, a.signed())
	return a
}
