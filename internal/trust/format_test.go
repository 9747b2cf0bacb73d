package trust

import (
	"crypto/ed25519"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/nira/nira/internal/compat"
	"github.com/nira/nira/internal/keys"
)

func TestTheSamplesOfCertificatesAreRead(t *testing.T) {
	roots, err := LoadRoots(compat.Sample(t, 1, "roots.pem"))
	if err != nil {
		t.Fatal(err)
	}
	for file, want := range map[string]string{"certificate.pem": `R1 by lab: ""`, "revoked.pem": `N3 by lab: "revoked"`} {
		if c, err := LoadCertificate(compat.Sample(t, 1, file)); err != nil {
			t.Error(err)
		} else if got := fmt.Sprintf("%s by %s: %q", c.Name, c.Root, FaultOf(roots.Check(c))); got != want {
			t.Errorf("%s is %s", file, got)
		}
	}
	if within := roots.List()[0].Prefix; within.String() != "2000::/3" {
		t.Errorf("the root may give %s", within)
	}
	router, err := LoadCertificate(compat.Sample(t, 1, "router.crt"))
	if err != nil || router.Rights.Role != Router || !router.Rights.AllowsNeighbour("B1") || router.Rights.AllowsNeighbour("N1") {
		t.Errorf("the router's is %+v: %v", router, err)
	}
}

func newRoot(t *testing.T) *Authority {
	_, key, _ := ed25519.GenerateKey(nil)
	a, err := NewAuthority("root", key, netip.Prefix{}, time.Now().Add(time.Hour))
	if err != nil {
		t.Fatal(err)
	}
	return a
}

func TestOnlyACriticalExtensionThatIsUnknownIsRefused(t *testing.T) {
	root := newRoot(t)
	issue := func(change func(*pkix.Extension)) error {
		template, _ := newTemplate("B1", netip.MustParsePrefix("3fff:1::/32"), root.Expires)
		change(&template.ExtraExtensions[0])
		_, err := certify(template, root.parsed, keys.Public{1}, root.key)
		return err
	}
	unknown := asn1.ObjectIdentifier{2, 999, 1}
	if err := issue(func(e *pkix.Extension) { e.Id, e.Critical = unknown, true }); err == nil || !strings.Contains(err.Error(), "upgrade nira") {
		t.Errorf("unknown and critical: %v", err)
	} else if err := issue(func(e *pkix.Extension) { e.Id = unknown }); err != nil {
		t.Errorf("unknown: %v", err)
	} else if err := issue(func(e *pkix.Extension) { e.Critical = true }); err != nil {
		t.Errorf("critical: %v", err)
	}
}

func TestALaterStatementIsRefusedAndNotCalledForged(t *testing.T) {
	root := newRoot(t)
	signer, _ := NewSigner(root.Certificate, root.key)
	_, err := Split(signer.Sign(Claim{Version: 2, Kind: Session, Issuer: "B1"}).Encoded)
	if FaultOf(err) != Unsigned || !strings.Contains(err.Error(), "of version 2") {
		t.Errorf("got %v", err)
	}
}
