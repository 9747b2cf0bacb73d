package keys

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/textfile"
)

// TSIG is a shared secret. Its name is the DNS name that it may update.
type TSIG struct {
	Name, Algorithm string // in lower case, ending in a dot
	Secret          string // base64
}

// CreateTSIG writes a new key for a name, in BIND's format, and returns the text.
func CreateTSIG(path, name string) (string, error) {
	secret := make([]byte, 32)
	_, _ = rand.Read(secret) // never fails
	text := fmt.Sprintf("key %q {\n\talgorithm hmac-sha256;\n\tsecret %q;\n};\n", name, base64.StdEncoding.EncodeToString(secret))
	return text, writeSecret(path, []byte(text))
}

// LoadTSIG reads a file of keys in BIND's format, as nsupdate -k does.
func LoadTSIG(path string) ([]TSIG, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return parseTSIG(path, string(text))
}

// lexeme matches a comment, a quoted string, a mark or a word.
var lexeme = regexp.MustCompile(`#.*|//.*|/\*(?s:.*?)\*/|"[^"\n]*"|[{};]|[^\s{};]+`)

// words is what remains of a key file.
type words struct {
	file, text string
	spans      [][]int
	at         int // offset of the last word taken
	err        error
}

func (w *words) next() string {
	if len(w.spans) == 0 {
		return ""
	}
	span := w.spans[0]
	w.spans, w.at = w.spans[1:], span[0]
	return strings.Trim(w.text[span[0]:span[1]], `"`)
}

// require records an error at the last word. It never quotes the file, since
// the word might be a secret.
func (w *words) require(ok bool, problem string) {
	if !ok && w.err == nil {
		w.err = &textfile.Error{File: w.file, Line: 1 + strings.Count(w.text[:w.at], "\n"), Err: errors.New(problem)}
	}
}

func (w *words) expect(word string) {
	w.require(w.next() == word, fmt.Sprintf(`expected %q; write key "NAME" { algorithm hmac-sha256; secret "BASE64"; };`, word))
}

func parseTSIG(file, text string) ([]TSIG, error) {
	w := &words{file: file, text: text}
	w.spans = slices.DeleteFunc(lexeme.FindAllStringIndex(text, -1), func(span []int) bool {
		word := text[span[0]:span[1]]
		return word[0] == '#' || strings.HasPrefix(word, "//") || strings.HasPrefix(word, "/*")
	})
	var keys []TSIG
	seen := map[string]bool{}
	for len(w.spans) > 0 && w.err == nil {
		w.expect("key")
		key := TSIG{Name: dns.CanonicalName(w.next())}
		_, valid := dns.IsDomainName(key.Name)
		w.require(valid && key.Name != ".", "the key's name is not a DNS name; use the name that it will update")
		w.require(!seen[key.Name], "a second key of this name; remove one")
		w.expect("{")
		w.clause(&key)
		w.clause(&key)
		w.expect("}")
		w.expect(";")
		keys, seen[key.Name] = append(keys, key), true
	}
	return keys, w.err
}

func (w *words) clause(key *TSIG) {
	switch word := w.next(); {
	case word == "algorithm" && key.Algorithm == "":
		key.Algorithm = dns.CanonicalName(w.next())
		known := []string{dns.HmacSHA1, dns.HmacSHA224, dns.HmacSHA256, dns.HmacSHA384, dns.HmacSHA512}
		w.require(slices.Contains(known, key.Algorithm), "unknown algorithm; use hmac-sha256")
	case word == "secret" && key.Secret == "":
		key.Secret = w.next()
		raw, err := base64.StdEncoding.DecodeString(key.Secret)
		w.require(err == nil && len(raw) > 0, `the secret is not base64; make a key with "nira keys create --tsig NAME"`)
	default:
		w.require(false, "a key needs one algorithm and one secret; add what is missing")
	}
	w.expect(";")
}
