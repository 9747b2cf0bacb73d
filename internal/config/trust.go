package config

import (
	"time"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/internal/trust"
)

// Trust names the roots that a node believes.
type Trust struct {
	RootsFile string `yaml:"roots,omitempty"`

	Roots *trust.Roots `yaml:"-"`
}

// BorderTrust adds how a border signs.
type BorderTrust struct {
	Trust       `yaml:",inline"`
	Certificate string `yaml:"certificate,omitempty"`
	// Lifetime is that of each statement.
	Lifetime time.Duration `yaml:"lifetime,omitempty" range:"4s 720h"`
	// Audit is the size of the ring.
	Audit int `yaml:"audit,omitempty" range:"16 100000"`

	Signer *trust.Signer `yaml:"-"`
}

func (t *Trust) load(doc *textfile.Document) {
	if t.RootsFile != "" {
		t.Roots = loadFile(doc, &t.RootsFile, trust.LoadRoots)
	}
}

// checkTrust lets an expired certificate pass, since that may be the clock's fault. The border warns of it.
func (b *Border) checkTrust(doc *textfile.Document) {
	t := &b.Trust
	t.load(doc)
	for i := range b.Neighbours {
		if n := &b.Neighbours[i]; n.Key.IsZero() && t.RootsFile == "" {
			doc.Failf(n, "%s has no key; give the one that its operator sent you, or add trust.roots to know it by its certificate", n.Name)
		}
	}
	b.Access.check(doc, t.RootsFile != "")
	if t.Certificate == "" {
		return
	} else if t.RootsFile == "" {
		doc.Failf(&t.Certificate, "there is a certificate, and no roots; add the file that came with it, as roots")
	}
	c := loadFile(doc, &t.Certificate, trust.LoadCertificate)
	own, _ := keys.LoadAll(b.KeyFile) // which has been read
	if doc.Err() != nil {
		return
	}
	var ours bool
	t.Signer, ours = trust.NewSigner(c, own...)
	switch err := t.Roots.Check(c); {
	case !c.Name.Is(b.Domain):
		doc.Failf(&t.Certificate, "the certificate is that of %s; ask the root for one in the name of %s", c.Name, b.Domain)
	case !ours:
		doc.Failf(&t.Certificate, "the certificate is for a key that is not in %s; ask the root to certify %s", b.KeyFile, keys.PublicOf(own[len(own)-1]))
	case err != nil:
		doc.Failf(&t.Certificate, "%w; ask for another, or for the right roots", err)
	case b.Core != nil && b.Core.Prefix != c.Prefix:
		doc.Failf(&t.Certificate, "the certificate does not give %s the prefix %s; ask the root for one with --prefix %[2]s", b.Domain, b.Core.Prefix)
	}
}

func (a *Agent) checkTrust(doc *textfile.Document) {
	a.Trust.load(doc)
	if a.Border != "" && a.Trust.RootsFile == "" {
		doc.Failf(&a.Border, "a border's name is proved by its certificate; add trust.roots, or give border_key instead")
	}
	a.Access.Peers.check(doc, func(m *PeerMatch) {
		if m.Domain != "" && a.Trust.RootsFile == "" {
			doc.Failf(m, "a domain is proved by its certificate; add trust.roots")
		}
	})
}
