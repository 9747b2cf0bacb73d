package server

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"time"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
)

const ownKeyFile = "quic.pem"

// loadCertificate returns that of QUIC. Without files it signs its own, with a key
// that it keeps, so that a client can pin that.
func loadCertificate(cfg *config.NRLS) (*tls.Certificate, error) {
	if q := cfg.QUIC; q.CertFile != "" {
		certificate, err := tls.LoadX509KeyPair(q.CertFile, q.KeyFile)
		if err != nil {
			return nil, fmt.Errorf("reading %s and %s: %w; give a certificate and its key, in PEM", q.CertFile, q.KeyFile, err)
		}
		return &certificate, nil
	}
	path := filepath.Join(cfg.Data, ownKeyFile)
	if _, missing := os.Stat(path); missing != nil {
		if _, err := keys.Create(path); err != nil {
			return nil, err
		}
	}
	key, err := keys.Load(path)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotBefore: time.Now().AddDate(0, 0, -1), NotAfter: time.Now().AddDate(20, 0, 0)}
	template.Subject.CommonName = "nira nrls"
	der, err := x509.CreateCertificate(nil, template, template, key.Public(), key)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
}
