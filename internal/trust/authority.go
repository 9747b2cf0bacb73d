package trust

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"math/big"
	"net/netip"
	"net/url"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
)

// Authority is a root, with its private key.
type Authority struct {
	*Certificate
	key ed25519.PrivateKey
}

// NewAuthority makes a root that may give Core domains the prefixes within one.
func NewAuthority(name addressing.Domain, key ed25519.PrivateKey, within netip.Prefix, expires time.Time) (*Authority, error) {
	template, err := newTemplate(name, within, expires)
	if err != nil {
		return nil, err
	}
	template.IsCA, template.BasicConstraintsValid, template.MaxPathLenZero = true, true, true
	template.KeyUsage = x509.KeyUsageCertSign | x509.KeyUsageCRLSign
	c, err := certify(template, template, keys.PublicOf(key), key)
	return &Authority{c, key}, err
}

// AuthorityOf finds the root that a private key is of.
func (r *Roots) AuthorityOf(key ed25519.PrivateKey) (*Authority, bool) {
	for _, root := range r.roots {
		if root.Key == keys.PublicOf(key) {
			return &Authority{root.Certificate, key}, true
		}
	}
	return nil, false
}

func newTemplate(name addressing.Domain, prefix netip.Prefix, expires time.Time) (*x509.Certificate, error) {
	if prefix.IsValid() && (prefix != prefix.Masked() || prefix.Bits() > addressing.MaxPrefixBits || !addressing.Covers(addressing.Global(), prefix)) {
		return nil, fmt.Errorf("%s is not valid here; give a prefix within %s, of at most %d bits, with no bits set past its length", prefix, addressing.Global(), addressing.MaxPrefixBits)
	}
	extensions, err := prefixExtension(prefix)
	return &x509.Certificate{
		Subject: pkix.Name{CommonName: string(name)}, NotBefore: time.Now().Add(-time.Hour), NotAfter: expires, ExtraExtensions: extensions,
	}, err
}

func certify(template, parent *x509.Certificate, subject keys.Public, key ed25519.PrivateKey) (*Certificate, error) {
	der, err := x509.CreateCertificate(rand.Reader, template, parent, ed25519.PublicKey(subject[:]), key)
	if err != nil {
		return nil, err
	}
	return parseCertificate(der)
}

// Issue certifies a domain's key, and a Core domain's prefix. It does not outlast the root.
func (a *Authority) Issue(name addressing.Domain, key keys.Public, prefix netip.Prefix, expires time.Time) (*Certificate, error) {
	return a.issue(name, key, prefix, nil, expires)
}

func (a *Authority) issue(name addressing.Domain, key keys.Public, prefix netip.Prefix, rights []*url.URL, expires time.Time) (*Certificate, error) {
	if expires.After(a.Expires) {
		expires = a.Expires
	}
	template, err := newTemplate(name, prefix, expires)
	switch {
	case err != nil:
		return nil, err
	case a.Expires.Before(time.Now()):
		return nil, fmt.Errorf(`the root %s expired on %s; make another with "nira keys create --root"`, a.Name, a.Expires.Format(time.DateOnly))
	case key == a.Key:
		return nil, fmt.Errorf("that is the root's own key; give %s's", name)
	case !a.mayGive(prefix):
		return nil, fmt.Errorf("the root %s may give only prefixes within %s", a.Name, a.Prefix)
	}
	template.URIs = rights
	return certify(template, a.parsed, key, a.key)
}

func (c *Certificate) mayGive(p netip.Prefix) bool {
	return !p.IsValid() || !c.Prefix.IsValid() || addressing.Covers(c.Prefix, p)
}

// Revoke returns the roots, with a certificate added to the authority's list.
func (a *Authority) Revoke(r *Roots, c *Certificate) (*Roots, error) {
	at := slices.IndexFunc(r.roots, func(root root) bool { return root.Key == a.Key })
	if at < 0 || c.parsed.CheckSignatureFrom(a.parsed) != nil {
		return nil, fmt.Errorf("the root %s did not issue that certificate; give the key of %s", a.Name, c.Root)
	} else if r.roots[at].revoked[c.Serial] {
		return r, nil
	}
	// A list that ran out would take the network down, so it lasts as long as its root.
	list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: time.Now(), NextUpdate: a.Expires}
	if old := r.roots[at].list; old != nil {
		list.Number.Add(list.Number, old.Number)
		list.RevokedCertificateEntries = slices.Clone(old.RevokedCertificateEntries)
	}
	list.RevokedCertificateEntries = append(list.RevokedCertificateEntries, x509.RevocationListEntry{SerialNumber: c.parsed.SerialNumber, RevocationTime: time.Now()})
	der, err := x509.CreateRevocationList(rand.Reader, list, a.parsed, a.key)
	if err != nil {
		return nil, err
	}
	next := newRoots(slices.Clone(r.roots))
	next.roots[at].list = nil
	return next, next.addList(der)
}
