package server

import (
	"crypto"
	"crypto/hmac"
	"encoding/base64"
	"encoding/hex"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/keys"
)

// keyring is a dns.TsigProvider. Unlike the library's own, it matches a key's
// name in any letter case, and holds each key to its algorithm.
type keyring map[string]keys.TSIG

func newKeyring(list []keys.TSIG) keyring {
	ring := keyring{}
	for _, key := range list {
		ring[key.Name] = key
	}
	return ring
}

func (k keyring) Generate(message []byte, t *dns.TSIG) ([]byte, error) {
	key, ok := k[dns.CanonicalName(t.Hdr.Name)]
	secret, err := base64.StdEncoding.DecodeString(key.Secret)
	if !ok || err != nil || key.Algorithm != dns.CanonicalName(t.Algorithm) {
		return nil, dns.ErrSecret
	}
	mac := hmac.New(map[string]crypto.Hash{
		dns.HmacSHA1: crypto.SHA1, dns.HmacSHA224: crypto.SHA224, dns.HmacSHA256: crypto.SHA256, dns.HmacSHA384: crypto.SHA384, dns.HmacSHA512: crypto.SHA512,
	}[key.Algorithm].New, secret)
	mac.Write(message)
	return mac.Sum(nil), nil
}

func (k keyring) Verify(message []byte, t *dns.TSIG) error {
	want, err := k.Generate(message, t)
	if err != nil {
		return err
	}
	if got, err := hex.DecodeString(t.MAC); err != nil || !hmac.Equal(got, want) {
		return dns.ErrSig
	}
	return nil
}
