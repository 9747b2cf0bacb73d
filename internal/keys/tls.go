package keys

import (
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"strings"
)

// TLS returns a configuration, for either end, in which both prove an Ed25519
// key. A certificate only carries the key: the caller must check that with Proved.
func TLS(key ed25519.PrivateKey, protocol string) (*tls.Config, error) {
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(nil, template, template, key.Public(), key)
	return &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
		NextProtos:   []string{protocol}, MinVersion: tls.VersionTLS13,
		ClientAuth: tls.RequireAnyClientCert, InsecureSkipVerify: true, SessionTicketsDisabled: true,
		VerifyConnection: func(s tls.ConnectionState) error {
			if Proved(s).IsZero() {
				return errors.New("the key is not Ed25519")
			}
			return nil
		},
	}, err
}

// OtherVersion explains a dialler's error if the other end has refused the protocol's name, which
// has its version. For any other error it returns nil.
func OtherVersion(err error, protocol string) error {
	const refused = tls.AlertError(120) // no_application_protocol, of RFC 7301
	// An alert that has come from the other end is not of that type, over TCP or QUIC, but has its words.
	if err == nil || !strings.Contains(err.Error(), refused.Error()) {
		return nil
	}
	return fmt.Errorf("the other end runs a nira that does not speak %s; upgrade the older of the two", protocol)
}

// Proved returns the other end's key.
func Proved(s tls.ConnectionState) (key Public) {
	raw, _ := s.PeerCertificates[0].PublicKey.(ed25519.PublicKey)
	copy(key[:], raw)
	return key
}
