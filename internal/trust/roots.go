package trust

import (
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"math/big"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/recent"
)

const (
	maxRoots = 32
	// So many statements and certificates are remembered as genuine, which spares their signatures.
	keptStatements, keptCertificates = 16384, 4096
)

// Roots are those that a node trusts, with what they have revoked. They never change, and
// are safe for concurrent use.
type Roots struct {
	roots        []root
	certificates *recent.Map[[sha256.Size]byte, *Certificate]
	statements   *recent.Map[[sha256.Size]byte, *Certificate]
}

type root struct {
	*Certificate
	list    *x509.RevocationList
	revoked map[string]bool // by serial
}

func newRoots(roots []root) *Roots {
	return &Roots{roots, recent.New[[sha256.Size]byte, *Certificate](keptCertificates), recent.New[[sha256.Size]byte, *Certificate](keptStatements)}
}

// With returns one root more. The receiver may be nil.
func (r *Roots) With(c *Certificate) (*Roots, error) {
	var roots []root
	if r != nil {
		roots = slices.Clone(r.roots)
	}
	for _, other := range roots {
		if other.Key == c.Key && other.Name == c.Name {
			return r, nil
		} else if other.Name.Is(c.Name) {
			return nil, fmt.Errorf("two roots are called %s; give each its own name", c.Name)
		}
	}
	if len(roots) == maxRoots {
		return nil, fmt.Errorf("there are more than %d roots, which is the limit", maxRoots)
	}
	return newRoots(append(roots, root{Certificate: c})), nil
}

// LoadRoots reads a PEM file of roots' certificates and revocation lists.
func LoadRoots(path string) (r *Roots, err error) {
	blocks, err := readPEM(path, certificateBlock, revocationBlock)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf(`%w; name the file of roots, which "nira keys create --root" writes`, err)
	} else if err != nil {
		return nil, err
	}
	for _, b := range blocks {
		if b.Type != certificateBlock {
			continue
		}
		c, err := parseCertificate(b.Bytes)
		if err == nil && !c.parsed.IsCA {
			err = fmt.Errorf(`the certificate of %s is not a root's; give the file that "nira keys create --root" wrote`, c.Name)
		} else if err == nil {
			r, err = r.With(c)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	if r == nil {
		return nil, fmt.Errorf(`%s has no root's certificate in PEM; make one with "nira keys create --root"`, path)
	}
	for _, b := range blocks {
		if b.Type != revocationBlock {
			continue
		} else if err := r.addList(b.Bytes); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	return r, nil
}

// addList keeps a root's latest list.
func (r *Roots) addList(der []byte) error {
	list, err := x509.ParseRevocationList(der)
	if err != nil {
		return errors.New("a revocation list is damaged; fetch the file again")
	}
	at := slices.IndexFunc(r.roots, func(root root) bool { return list.CheckSignatureFrom(root.parsed) == nil })
	if at < 0 {
		return errors.New("a revocation list is signed by none of the roots; remove it, or add its root")
	} else if list.Number == nil {
		list.Number = new(big.Int)
	}
	if root := &r.roots[at]; root.list == nil || root.list.Number.Cmp(list.Number) < 0 {
		root.list, root.revoked = list, map[string]bool{}
		for _, entry := range list.RevokedCertificateEntries {
			root.revoked[entry.SerialNumber.Text(16)] = true
		}
	}
	return nil
}

// PEM returns what LoadRoots reads.
func (r *Roots) PEM() (text []byte) {
	for _, root := range r.roots {
		if text = append(text, root.PEM()...); root.list != nil {
			text = append(text, pem.EncodeToMemory(&pem.Block{Type: revocationBlock, Bytes: root.list.Raw})...)
		}
	}
	return text
}

// Root describes one.
type Root struct {
	*Certificate
	// Revoked has the serials of certificates.
	Revoked []string `json:"revoked"`
}

// List describes the roots, of which nil has none.
func (r *Roots) List() []Root {
	list := []Root{}
	for i := 0; r != nil && i < len(r.roots); i++ {
		revoked := []string{}
		for serial := range r.roots[i].revoked {
			revoked = append(revoked, serial)
		}
		slices.Sort(revoked)
		list = append(list, Root{r.roots[i].Certificate, revoked})
	}
	return list
}

// String has all in which two files of roots may differ.
func (r *Roots) String() string {
	var names addressing.Path
	revoked := 0
	for _, root := range r.List() {
		names, revoked = append(names, root.Name), revoked+len(root.Revoked)
	}
	sum := sha256.Sum256(r.PEM())
	return fmt.Sprintf("%s; %d revoked; %x", names.Join(", "), revoked, sum[:8])
}

// Check returns nil if a root vouches for a domain's certificate. Its time is the caller's to judge.
func (r *Roots) Check(c *Certificate) error {
	if c.Rights != nil {
		return Forged.Because("the certificate of %s is for use within %s, and is not a domain's", c.Name, c.Rights.Domain)
	}
	return r.checkIssuer(c)
}

func (r *Roots) checkIssuer(c *Certificate) error {
	at := slices.IndexFunc(r.roots, func(root root) bool { return root.Name == c.Root })
	if at < 0 {
		return UnknownRoot.Because("the certificate of %s is from %s, which is not among the roots", c.Name, c.Root)
	}
	switch root := r.roots[at]; {
	case c.parsed.IsCA || c.parsed.CheckSignatureFrom(root.parsed) != nil:
		return Forged.Because("the root %s did not issue the certificate of %s", c.Root, c.Name)
	case !root.mayGive(c.Prefix):
		return Forged.Because("the certificate of %s has %s, which is not the root's to give", c.Name, c.Prefix)
	case root.revoked[c.Serial]:
		return Revoked.Because("the certificate of %s, serial %s, is revoked", c.Name, c.Serial)
	}
	return nil
}

// Knows reports whether Verify would need no signature.
func (r *Roots) Knows(s Statement) bool {
	_, known := r.statements.Get(s.Hash())
	return known
}

// Verify returns the certificate under which a statement's issuer signed it, with the
// root's expiry if that is sooner. A revoked one comes with its error.
func (r *Roots) Verify(s Statement) (*Certificate, error) {
	hash := s.Hash()
	if c, known := r.statements.Get(hash); known {
		return c, nil
	}
	c, err := r.certificate([]byte(s.certificate))
	switch {
	case c == nil:
		return nil, err
	case !c.Name.Is(s.Issuer):
		return nil, Forged.Because("%s signed in the name of %s", c.Name, s.Issuer)
	case !ed25519.Verify(c.Key[:], s.signed(), []byte(s.signature)):
		return nil, Forged.Because("the signature is not that of %s", s.Issuer)
	case err == nil && s.Kind != Session:
		r.statements.Put(hash, c)
	}
	return c, err
}

func (r *Roots) certificate(der []byte) (*Certificate, error) {
	hash := sha256.Sum256(der)
	if c, known := r.certificates.Get(hash); known {
		return c, nil
	}
	c, err := parseCertificate(der)
	if err != nil {
		return nil, Forged.Because("%v", err)
	} else if err = r.Check(c); FaultOf(err) == Revoked {
		return c, err
	} else if err != nil {
		return nil, err
	}
	r.shorten(c)
	r.certificates.Put(hash, c)
	return c, nil
}

// shorten has a certificate end with its root.
func (r *Roots) shorten(c *Certificate) {
	for _, root := range r.roots {
		if root.Name == c.Root {
			c.Expires = time.Unix(min(c.Expires.Unix(), root.Expires.Unix()), 0)
		}
	}
}
