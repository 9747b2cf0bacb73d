package audit

import (
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/trust"
)

// certified returns R2 under a new root, which it adds to some.
func certified(t *testing.T, name addressing.Domain, roots *trust.Roots) (*trust.Signer, *trust.Roots) {
	_, rootKey, _ := ed25519.GenerateKey(nil)
	_, key, _ := ed25519.GenerateKey(nil)
	root, _ := trust.NewAuthority(name, rootKey, netip.Prefix{}, time.Now().Add(time.Hour))
	c, err := root.Issue("R2", keys.PublicOf(key), netip.Prefix{}, time.Now().Add(time.Hour))
	if err != nil {
		t.Fatal(err)
	}
	signer, _ := trust.NewSigner(c, key)
	roots, _ = roots.With(root.Certificate)
	return signer, roots
}

func write(t *testing.T, statements ...trust.Statement) []string {
	ring := Export{Version: version}
	for _, s := range statements {
		ring.Entries = append(ring.Entries, Entry{From: "R2", Statement: []byte(s.Encoded)})
	}
	text, _ := json.Marshal(ring)
	path := filepath.Join(t.TempDir(), "ring.json")
	testbed.Write(t, path, string(text))
	return []string{path}
}

func grant(to addressing.Domain, prefix string, issued int64) trust.Claim {
	return trust.Claim{Kind: trust.Grant, Issuer: "R2", Subject: to, Parent: netip.MustParsePrefix("3fff::/32"), Prefix: netip.MustParsePrefix(prefix), Issued: issued, Expires: issued + 100}
}

func TestOnlyWhatCannotBothBeTrueNamesADomain(t *testing.T) {
	r2, roots := certified(t, "first", nil)
	namesake, roots := certified(t, "second", roots)
	link := func(to addressing.Domain, serial int64, up bool) trust.Statement {
		return r2.Sign(trust.Claim{Kind: trust.Link, Issuer: "R2", Subject: to, Serial: serial, Up: up})
	}
	honest := []trust.Statement{r2.Sign(grant("N1", "3fff:0:1000::/36", 0)), r2.Sign(grant("N1", "3fff:0:1000::/36", 25)), r2.Sign(grant("N3", "3fff:0:3000::/36", 0)), link("B1", 1, true)}
	for name, c := range map[string]struct {
		more trust.Statement
		liar bool
	}{
		"the same prefix":         {r2.Sign(grant("N2", "3fff:0:1000::/36", 110)), true},
		"a part of it":            {r2.Sign(grant("N2", "3fff:0:1f00::/40", 0)), true},
		"more than it":            {r2.Sign(grant("N2", "3fff::/35", 0)), true},
		"to its own LAN":          {r2.Sign(grant("", "3fff:0:1000::/64", 0)), true},
		"one serial, two states":  {link("b1", 1, false), true},
		"after the last has gone": {r2.Sign(grant("N2", "3fff:0:1000::/36", 125)), false},
		"another prefix":          {r2.Sign(grant("N2", "3fff:0:2000::/36", 0)), false},
		"another spelling":        {r2.Sign(grant("n1", "3fff:0:1000::/36", 0)), false},
		"another root's R2":       {namesake.Sign(grant("N2", "3fff:0:1000::/36", 0)), false},
		"a later record":          {link("B1", 2, false), false},
		"another link":            {link("B2", 1, false), false},
	} {
		r, err := Verify(roots, append(write(t, honest...), write(t, c.more, honest[0])...))
		if err != nil || r.Genuine != 5 || (len(r.Contradictions) == 1) != c.liar || (r.Err() != nil) != c.liar {
			t.Errorf("%s: %+v, %v", name, r, err)
		}
	}
	framed := r2.Sign(grant("N2", "3fff:0:2000::/36", 0))
	framed.Encoded = strings.Replace(framed.Encoded, "\x3f\xff\x00\x00\x20", "\x3f\xff\x00\x00\x10", 1)
	if r, _ := Verify(roots, write(t, honest[0], framed)); len(r.Contradictions) > 0 || len(r.Invalid) != 1 || r.Err() == nil {
		t.Errorf("an altered ring: %+v", r)
	}
}

func TestAFloodFlushesOnlyItsSendersPartOfTheRing(t *testing.T) {
	r2, _ := certified(t, "root", nil)
	db, err := store.Open(t.TempDir(), "audit")
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	for restart := range int64(2) {
		ring, _ := Open(store.NewSaver(db), 16)
		for i := range int64(100) {
			ring.Add("R1", r2.Sign(grant("N1", "3fff::/36", i%3)))
			ring.Add("R2", r2.Sign(grant("N2", "3fff::/36", 100*restart+i)))
		}
		exported, err := ring.Export("N1")
		senders := map[addressing.Domain]int{}
		for _, e := range exported.Entries {
			senders[e.From]++
		}
		if got := fmt.Sprint(senders); err != nil || got != "map[R1:3 R2:13]" {
			t.Errorf("got %s, %v", got, err)
		}
	}
}
