package lab

import (
	"path/filepath"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/trust"
)

// Every node reads the one file of roots, beside the root's key in the lab's folder.
const rootKeyFile, rootsFile, certificateFile = "root.key", "roots.pem", "certificate.pem"

// certify makes the lab's root, and gives each domain its certificate.
func (f *files) certify() error {
	expires, key, roots := time.Now().AddDate(1, 0, 0), filepath.Join(f.folder, rootKeyFile), filepath.Join(f.folder, rootsFile)
	if _, err := trust.CreateRoot("lab", key, roots, addressing.Global(), expires); err != nil {
		return err
	}
	authority, _, err := trust.OpenAuthority(key, roots)
	if err != nil {
		return err
	}
	for _, d := range f.topology.Domains {
		c, err := authority.Issue(d.Name, f.keys[d.Name], f.prefixes[d.Name], expires)
		if err != nil {
			return err
		}
		f.write(d.Name, certificateFile, string(c.PEM()), 0o644)
	}
	return f.err
}

func (f *files) trustBorder(b *config.Border) {
	if !f.topology.Keys.Pinned() {
		b.Trust.RootsFile, b.Trust.Certificate = "../"+rootsFile, certificateFile
		for i := range b.Neighbours {
			b.Neighbours[i].Key = keys.Public{}
		}
	}
}

func (f *files) trustAgent(a *config.Agent, border addressing.Domain) {
	if !f.topology.Keys.Pinned() {
		a.Trust.RootsFile, a.Border, a.BorderKey = "../"+rootsFile, border, keys.Public{}
	}
}
