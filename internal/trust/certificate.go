// Package trust is certificates, and the statements that domains sign under them. It
// tells whether a statement is genuine; package notary tells whether it is the right one.
// docs/trust.md gives the formats and the threat model.
package trust

import (
	"crypto/ed25519"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/textfile"
)

// maxCertificate is in bytes. Ours have about 300, and each statement carries one.
const maxCertificate = 1024

var errTooLong = errors.New("the certificate is too long")

const certificateBlock, revocationBlock = "CERTIFICATE", "X509 CRL"

// Certificate binds a name to a key: a domain's, or a root's.
type Certificate struct {
	Name addressing.Domain `json:"name"`
	Key  keys.Public       `json:"key"`
	// Prefix is a Core domain's own, or all that a root may give.
	Prefix  netip.Prefix      `json:"prefix,omitzero"`
	Root    addressing.Domain `json:"root"`
	Serial  string            `json:"serial"`
	Expires time.Time         `json:"expires"`
	// Rights are set if the name is that of a router or a person within a domain.
	Rights *Rights `json:"interior,omitempty"`

	parsed *x509.Certificate
}

func parseCertificate(der []byte) (*Certificate, error) {
	if len(der) > maxCertificate {
		return nil, fmt.Errorf("%w: it has %d bytes, and the limit is %d", errTooLong, len(der), maxCertificate)
	}
	parsed, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, errors.New("the certificate is damaged")
	}
	// This is how X.509 marks what an older reader must not pass over, such as a new limit on the holder.
	for _, id := range parsed.UnhandledCriticalExtensions {
		if !id.Equal(addressBlocks()) {
			return nil, fmt.Errorf("the certificate has the critical extension %s, which this nira does not know; upgrade nira, or issue one without it", id)
		}
	}
	key, ok := parsed.PublicKey.(ed25519.PublicKey)
	if !ok {
		return nil, errors.New("the certificate's key is not Ed25519")
	}
	c := &Certificate{Key: keys.Public(key), Serial: parsed.SerialNumber.Text(16), Expires: parsed.NotAfter, parsed: parsed}
	if c.Name, err = addressing.ParseDomain(parsed.Subject.CommonName); err != nil {
		return nil, fmt.Errorf("the certificate's common name: %w", err)
	} else if c.Root, err = addressing.ParseDomain(parsed.Issuer.CommonName); err != nil {
		return nil, fmt.Errorf("the common name of the certificate's issuer: %w", err)
	} else if c.Rights, err = rightsOf(parsed.URIs); err != nil {
		return nil, fmt.Errorf("what the certificate allows: %w", err)
	}
	c.Prefix, err = prefixOf(parsed)
	return c, err
}

// LoadCertificate reads a domain's certificate from a PEM file.
func LoadCertificate(path string) (*Certificate, error) {
	blocks, err := readPEM(path, certificateBlock)
	if err != nil {
		return nil, err
	} else if len(blocks) == 0 {
		return nil, fmt.Errorf(`%s has no certificate in PEM; make one with "nira keys issue"`, path)
	}
	c, err := parseCertificate(blocks[0].Bytes)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	} else if c.parsed.IsCA {
		return nil, fmt.Errorf(`%s is a root's certificate; give a domain's, from "nira keys issue"`, path)
	}
	return c, nil
}

// PEM returns the certificate as a file has it.
func (c *Certificate) PEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: certificateBlock, Bytes: c.parsed.Raw})
}

func readPEM(path string, types ...string) ([]*pem.Block, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	blocks, err := keys.Blocks(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return slices.DeleteFunc(blocks, func(b *pem.Block) bool { return !slices.Contains(types, b.Type) }), nil
}

// addressFamily is RFC 3779's, of which we take only one prefix of IPv6.
type addressFamily struct {
	Family   []byte
	Prefixes []asn1.BitString
}

const ipv6Family = "\x00\x02"

func addressBlocks() asn1.ObjectIdentifier { return asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 1, 7} }

func prefixExtension(p netip.Prefix) ([]pkix.Extension, error) {
	if !p.IsValid() {
		return nil, nil
	}
	bits := asn1.BitString{Bytes: p.Addr().AsSlice()[:(p.Bits()+7)/8], BitLength: p.Bits()}
	value, err := asn1.Marshal([]addressFamily{{[]byte(ipv6Family), []asn1.BitString{bits}}})
	return []pkix.Extension{{Id: addressBlocks(), Value: value}}, err
}

func prefixOf(c *x509.Certificate) (netip.Prefix, error) {
	for _, e := range c.Extensions {
		if !e.Id.Equal(addressBlocks()) {
			continue
		}
		var families []addressFamily
		if _, err := asn1.Unmarshal(e.Value, &families); err != nil || len(families) != 1 || string(families[0].Family) != ipv6Family ||
			len(families[0].Prefixes) != 1 || families[0].Prefixes[0].BitLength > addressing.MaxPrefixBits {
			return netip.Prefix{}, errors.New("the certificate's addresses are not one IPv6 prefix")
		}
		var addr [16]byte
		copy(addr[:], families[0].Prefixes[0].Bytes)
		return netip.PrefixFrom(netip.AddrFrom16(addr), families[0].Prefixes[0].BitLength), nil
	}
	return netip.Prefix{}, nil
}
