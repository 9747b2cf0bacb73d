package keys

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/dns"
)

const (
	// maxZoneKeys leaves room for a change of key, in a reply that fits a datagram.
	maxZoneKeys = 4
	zoneKeyTTL  = 3600 // seconds
)

// Zone is a key that signs a zone. It is ECDSA P-256, which every validator has.
type Zone struct {
	Private *ecdsa.PrivateKey
	DNSKEY  *dns.DNSKEY
}

// DS returns the record that names the key, in the parent zone or as a trust anchor.
func (z Zone) DS() *dns.DS { return z.DNSKEY.ToDS(dns.SHA256) }

// ZoneFile returns the name of the file that has a zone's keys.
func ZoneFile(zone string) string {
	return strings.ReplaceAll(dns.Fqdn(zone), `\`, "%") + "dnssec.pem"
}

// NewZone returns a new key, as PKCS #8 in PEM.
func NewZone() (string, error) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return "", err
	}
	der, err := x509.MarshalPKCS8PrivateKey(private)
	return string(pem.EncodeToMemory(&pem.Block{Type: keyBlock, Bytes: der})), err
}

// ParseZone reads one key or more. Its errors quote nothing of the text.
func ParseZone(zone, text string) (list []Zone, err error) {
	blocks, err := Blocks([]byte(text))
	if err != nil {
		return nil, errors.New("one of its keys is damaged")
	}
	for _, block := range blocks {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes) // what fails is no key
		private, ok := parsed.(*ecdsa.PrivateKey)
		if !ok || private.Curve != elliptic.P256() {
			return nil, fmt.Errorf("its key number %d is not an ECDSA P-256 private key in PKCS #8", len(list)+1)
		}
		point, err := private.PublicKey.Bytes()
		if err != nil {
			return nil, err
		}
		list = append(list, Zone{private, &dns.DNSKEY{
			Hdr:   dns.RR_Header{Name: dns.Fqdn(zone), Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET, Ttl: zoneKeyTTL},
			Flags: dns.ZONE | dns.SEP, Protocol: 3, Algorithm: dns.ECDSAP256SHA256, PublicKey: base64.StdEncoding.EncodeToString(point[1:]),
		}})
	}
	switch {
	case len(list) == 0:
		return nil, errors.New("it has no key in PEM")
	case len(list) > maxZoneKeys:
		return nil, fmt.Errorf("it has more than %d keys, which is the limit", maxZoneKeys)
	}
	return list, nil
}
