package server

import (
	"crypto"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/store"
)

const keyBucket = "keys"

// keyring is a dns.TsigProvider. Unlike the library's own, it matches a key's
// name in any letter case, and holds each key to its algorithm. Enrolled keys stay
// on disk, since there may be millions.
type keyring struct {
	db   *store.DB
	file atomic.Pointer[map[string]keys.TSIG]
}

// storedKey is an enrolled key, if it has a secret.
type storedKey struct {
	api.Key
	// Revoked has digests of the secrets that the key file may no longer give the name.
	Revoked []string `json:"revoked,omitempty"`
}

func digest(secret string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(secret))) }

func (k *keyring) setFile(list []keys.TSIG) {
	byName := make(map[string]keys.TSIG, len(list))
	for _, key := range list {
		byName[key.Name] = key
	}
	k.file.Store(&byName)
}

// Find returns the key of a name, which is in lower case and ends in a dot.
func (k *keyring) Find(name string) (keys.TSIG, bool) {
	stored, _, err := store.Get[storedKey](k.db, keyBucket, name)
	if stored.Secret != "" {
		return keys.TSIG{Name: name, Algorithm: stored.Algorithm, Secret: stored.Secret}, true
	}
	key, ok := (*k.file.Load())[name]
	return key, ok && err == nil && (stored.Revoked == nil || !slices.Contains(stored.Revoked, digest(key.Secret)))
}

// set enrols a key, or revokes whichever there is if it is empty.
func (k *keyring) set(name string, key api.Key) error {
	stored, _, err := store.Get[storedKey](k.db, keyBucket, name)
	if err != nil {
		return err
	}
	if filed, ok := (*k.file.Load())[name]; ok && key.Secret == "" && !slices.Contains(stored.Revoked, digest(filed.Secret)) {
		stored.Revoked = append(stored.Revoked, digest(filed.Secret))
	}
	if stored.Key = key; key.Secret == "" && stored.Revoked == nil {
		return k.db.Write(store.Delete(keyBucket, name))
	}
	return k.db.Write(store.Put(keyBucket, name, stored))
}

func (k *keyring) restore(backup *store.DB) error {
	changes := []store.Change{store.Clear(keyBucket)}
	if err := backup.Each(keyBucket, func(name, value []byte) error {
		changes = append(changes, store.Put(keyBucket, string(name), store.Raw(slices.Clone(value))))
		return nil
	}); err != nil {
		return err
	}
	return k.db.Write(changes...)
}

func hashOf(algorithm string) crypto.Hash {
	return map[string]crypto.Hash{
		dns.HmacSHA1: crypto.SHA1, dns.HmacSHA224: crypto.SHA224, dns.HmacSHA256: crypto.SHA256, dns.HmacSHA384: crypto.SHA384, dns.HmacSHA512: crypto.SHA512,
	}[algorithm]
}

func (k *keyring) Generate(message []byte, t *dns.TSIG) ([]byte, error) {
	key, ok := k.Find(dns.CanonicalName(t.Hdr.Name))
	secret, err := base64.StdEncoding.DecodeString(key.Secret)
	if !ok || err != nil || key.Algorithm != dns.CanonicalName(t.Algorithm) {
		return nil, fmt.Errorf("the key is unknown, revoked, or of another algorithm (%w)", dns.ErrSecret)
	}
	mac := hmac.New(hashOf(key.Algorithm).New, secret)
	mac.Write(message)
	return mac.Sum(nil), nil
}

func (k *keyring) Verify(message []byte, t *dns.TSIG) error {
	want, err := k.Generate(message, t)
	if err != nil {
		return err
	}
	if got, err := hex.DecodeString(t.MAC); err != nil || !hmac.Equal(got, want) {
		return dns.ErrSig
	}
	return nil
}
