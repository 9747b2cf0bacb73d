package advert

import (
	"bytes"
	"crypto/ed25519"
	"net/netip"
	"testing"
	"time"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/trust"
)

func router(t testing.TB) (*Signer, *Verifier) {
	rootKey, key, expires := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, 32)), ed25519.NewKeyFromSeed(make([]byte, 32)), time.Now().Add(time.Hour)
	a, err := trust.NewAuthority("Inside", rootKey, netip.Prefix{}, expires)
	if err != nil {
		t.Fatal(err)
	}
	rights := trust.Rights{Domain: "R2", Role: trust.Router, Neighbours: []string{"B1"}, External: []netip.Prefix{netip.MustParsePrefix("3fff::/20")}}
	c, err := a.IssueInterior("a", keys.PublicOf(key), rights, expires)
	if err != nil {
		t.Fatal(err)
	}
	roots, _ := new(trust.Roots).With(a.Certificate)
	return &Signer{c, key}, NewVerifier("r2", []Authority{{Roots: roots}})
}

func TestWhatARouterMaySign(t *testing.T) {
	s, v := router(t)
	for topic, want := range map[Topic]trust.Fault{
		{State, ""}: "", {Neighbour, "b1"}: "", {External, "3fff:1::/32"}: "",
		{Neighbour, "b2"}: Forbidden, {LAN, ""}: Forbidden, {External, "3fff::/16"}: Forbidden, {Configuration, ""}: Forbidden, {Module, ""}: Forbidden,
		{Neighbour, "B1"}: trust.Unsigned, {State, "second"}: trust.Unsigned, {External, "3fff:1::1/32"}: trust.Unsigned, {"gossip", ""}: trust.Unsigned,
	} {
		if _, _, err := v.Open(topic.Kind, s.Sign(topic, 1, nil).Encode()); trust.FaultOf(err) != want {
			t.Errorf("%v gives %v, and not %q", topic, err, want)
		}
	}
	if id, _ := v.Identify(s.Certificate.DER()); id.Current(time.Now()) != nil || trust.FaultOf(id.Current(time.Now().Add(2*time.Hour))) != trust.Expired {
		t.Error("the certificate does not last for its hour")
	}
}

func TestAnEmptyBodyIsNoWithdrawal(t *testing.T) {
	s, v := router(t)
	empty := s.Sign(Topic{Kind: Report}, 1, []byte{})
	if a, _, err := v.Open(Report, empty.Encode()); err != nil || a.Body == nil {
		t.Fatal(a, err)
	}
	empty.Body = nil
	if _, _, err := v.Open(Report, empty.Encode()); trust.FaultOf(err) != trust.Forged {
		t.Error(err)
	}
}

func FuzzOpen(f *testing.F) {
	s, v := router(f)
	genuine := s.Sign(Topic{Neighbour, "b1"}, 7, []byte("body"))
	f.Add(genuine.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if a, _, err := v.Open(Neighbour, data); err == nil && (a.Topic != genuine.Topic || a.Sequence != 7 || string(a.Body) != "body") {
			t.Errorf("%+v passes for genuine", a)
		}
	})
}
