package trust

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/textfile"
)

// This file is a root's work, on its two files: its private key, and the roots that it hands out.

// CreateRoot makes a key, and adds its certificate to a file of roots, which need not exist.
func CreateRoot(name addressing.Domain, keyFile, rootsFile string, within netip.Prefix, expires time.Time) (c *Certificate, err error) {
	roots, err := LoadRoots(rootsFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	} else if _, err := keys.Create(keyFile); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = os.Remove(keyFile) // which nothing has used
		}
	}()
	key, err := keys.Load(keyFile)
	if err != nil {
		return nil, err
	} else if sameFile(keyFile, rootsFile) {
		return nil, errors.New("the roots are public, and the key is not; name two files")
	}
	a, err := NewAuthority(name, key, within, expires)
	if err != nil {
		return nil, err
	} else if roots, err = roots.With(a.Certificate); err != nil {
		return nil, err
	}
	return a.Certificate, writePublic(rootsFile, roots.PEM())
}

func sameFile(a, b string) bool {
	first, _ := os.Stat(a)
	second, _ := os.Stat(b)
	return os.SameFile(first, second)
}

// writePublic never replaces a private key, or anything else that is not ours.
func writePublic(path string, text []byte) error {
	if old, err := textfile.Read(path); !errors.Is(err, fs.ErrNotExist) {
		blocks, _ := keys.Blocks(old)
		foreign := err != nil || len(blocks) == 0 && len(old) > 0
		for _, b := range blocks {
			foreign = foreign || b.Type != certificateBlock && b.Type != revocationBlock
		}
		if foreign {
			return fmt.Errorf("%s has something other than certificates, and is not overwritten; name another file", path)
		}
	}
	return textfile.Replace(path, text, 0o644)
}

// OpenAuthority reads a root's two files.
func OpenAuthority(keyFile, rootsFile string) (*Authority, *Roots, error) {
	key, err := keys.Load(keyFile)
	if err != nil {
		return nil, nil, err
	}
	roots, err := LoadRoots(rootsFile)
	if err != nil {
		return nil, nil, err
	}
	a, found := roots.AuthorityOf(key)
	if !found {
		return nil, nil, fmt.Errorf("%s is not the key of a root in %s; give the two files that \"nira keys create --root\" wrote", keyFile, rootsFile)
	}
	return a, roots, nil
}

// Rotate is keys.Rotate, but refuses the key of a root, which signs with its first key alone. It knows
// one by a file of roots, which need not exist, or by any such file beside the key.
func Rotate(keyFile, rootsFile string) (keys.Public, error) {
	files := []string{rootsFile}
	beside, _ := os.ReadDir(filepath.Dir(keyFile)) // a folder that cannot be listed tells nothing
	for _, entry := range beside {
		if entry.Type().IsRegular() && filepath.Ext(entry.Name()) == ".pem" {
			files = append(files, filepath.Join(filepath.Dir(keyFile), entry.Name()))
		}
	}
	for _, file := range files {
		if a, _, err := OpenAuthority(keyFile, file); err == nil {
			return keys.Public{}, fmt.Errorf(`%s is the key of the root %s in %s, and only a border's key can be rotated; `+
				`make a second root with "nira keys create FILE --root NAME", and issue each certificate again`, keyFile, a.Name, file)
		}
	}
	return keys.Rotate(keyFile)
}

// Save writes a domain's certificate. It may replace an earlier one of the same domain, and nothing else.
// That one holds until it is revoked, which takes a copy, so Save returns the file in which it has kept one.
func (c *Certificate) Save(path string) (earlier string, err error) {
	if info, err := os.Stat(path); err == nil && info.Size() > 0 {
		old, err := LoadCertificate(path)
		if err != nil || !old.Name.Is(c.Name) {
			return "", fmt.Errorf("%s is not a certificate of %s, and is not overwritten; name another file", path, c.Name)
		}
		extension := filepath.Ext(path)
		earlier = fmt.Sprintf("%s-%.12s%s", strings.TrimSuffix(path, extension), old.Serial, extension)
		if err := writePublic(earlier, old.PEM()); err != nil {
			return "", err
		}
	}
	return earlier, writePublic(path, c.PEM())
}

// RevokeIn adds a certificate to its root's list, in the file of roots.
func RevokeIn(keyFile, rootsFile string, c *Certificate) (*Roots, error) {
	a, roots, err := OpenAuthority(keyFile, rootsFile)
	if err != nil {
		return nil, err
	} else if roots, err = a.Revoke(roots, c); err != nil {
		return nil, err
	}
	return roots, writePublic(rootsFile, roots.PEM())
}
