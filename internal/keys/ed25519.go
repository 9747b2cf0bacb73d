// Package keys makes, stores and reads the two kinds of key: the Ed25519 key
// that identifies a border or an agent, and the TSIG key that signs a name's
// updates.
package keys

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/nira/nira/internal/textfile"
)

// Public is an Ed25519 public key. As text it is base64.
type Public [ed25519.PublicKeySize]byte

// PublicOf returns a private key's public half.
func PublicOf(key ed25519.PrivateKey) Public { return Public(key[ed25519.SeedSize:]) }

func (p Public) String() string { return base64.StdEncoding.EncodeToString(p[:]) }

// IsZero reports whether no key is set.
func (p Public) IsZero() bool { return p == Public{} }

// MarshalText implements encoding.TextMarshaler.
func (p Public) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Public) UnmarshalText(text []byte) error {
	raw, err := base64.StdEncoding.DecodeString(string(text))
	if err != nil || len(raw) != len(p) || Public(raw).IsZero() {
		return fmt.Errorf(`%.20q is not a public key; use the 44 characters that "nira keys show" prints`, text)
	}
	*p = Public(raw)
	return nil
}

const keyBlock = "PRIVATE KEY"

// Create writes a new private key, as PKCS #8 in PEM.
func Create(path string) (Public, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return Public{}, err
	}
	return Public(public), writeSecret(path, encode(private))
}

func encode(keys ...ed25519.PrivateKey) (text []byte) {
	for _, key := range keys {
		der, _ := x509.MarshalPKCS8PrivateKey(key) // fails only for another type of key
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: keyBlock, Bytes: der})...)
	}
	return text
}

// Rotate adds a key to a file, for a new certificate. The first key stays, since neighbours
// may have pinned it; and so do the latest others, since one of them is still certified.
func Rotate(path string) (Public, error) {
	const kept = 7
	all, err := LoadAll(path)
	if err != nil {
		return Public{}, err
	}
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return Public{}, err
	}
	all = slices.Delete(all, 1, max(1, len(all)-kept))
	return Public(public), textfile.Replace(path, encode(append(all, private)...), 0o600)
}

// Load reads the key that identifies a node on its links, which is the file's first.
func Load(path string) (ed25519.PrivateKey, error) {
	all, err := LoadAll(path)
	if err != nil {
		return nil, err
	}
	return all[0], nil
}

// LoadAll reads a file's private keys, the oldest first. There is at least one.
func LoadAll(path string) (all []ed25519.PrivateKey, err error) {
	text, err := textfile.Read(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf(`%s does not exist; make it with "nira keys create"`, path)
	} else if err != nil {
		return nil, err
	}
	blocks, err := Blocks(text)
	for _, block := range blocks {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if key, ok := parsed.(ed25519.PrivateKey); ok {
			all = append(all, key)
		} else if block.Type == keyBlock { // to pass over it might change the node's identity, and Rotate would lose it
			return nil, fmt.Errorf(`%s has a key that is not an Ed25519 private key; upgrade nira if a later one wrote it, or make a key with "nira keys create"`, path)
		}
	}
	if err != nil || len(all) == 0 {
		return nil, fmt.Errorf(`%s is not an Ed25519 private key in PEM; make one with "nira keys create"`, path)
	}
	return all, nil
}

// Blocks decodes PEM. The library would pass over a damaged block, which may be a revocation.
func Blocks(text []byte) (blocks []*pem.Block, err error) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		blocks = append(blocks, block)
	}
	if len(blocks) != bytes.Count(text, []byte("-----BEGIN")) {
		return nil, errors.New("a PEM block is damaged, or cut short; fetch the file again")
	}
	return blocks, nil
}

// writeSecret makes a file for its owner alone, and never replaces one.
func writeSecret(path string, data []byte) error {
	err := textfile.Create(path, 0o600, func(file *os.File) error { _, err := file.Write(data); return err })
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and a key is never overwritten; choose another file", path)
	}
	return err
}
