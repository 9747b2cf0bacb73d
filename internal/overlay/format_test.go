package overlay

import (
	"crypto/ed25519"
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/quic-go/quic-go"

	"github.com/nira/nira/internal/compat"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/tipp"
)

func TestTheSamplesOfATunnelAndAnInvitationAreRead(t *testing.T) {
	const r1 = "zcMV79lt6FeVP38ka4wBa4/8al5lIjehg2guohtUDeM="
	if a, err := Load(compat.Samples(t, 1)); err != nil || a == nil || a.Name != "R1" || a.Key.String() != r1 || a.LossLimit != 20 || a.Addresses[0] != "192.0.2.1:6474" {
		t.Errorf("the tunnel is %+v: %v", a, err)
	}
	i, err := ParseInvitation(compat.Text(t, 1, "invitation.txt"))
	if err != nil || i.From != "R1" || i.To != "N9" || i.As != tipp.Peer || i.Key.String() != r1 {
		t.Errorf("the invitation is %+v: %v", i, err)
	}
	// This is what the inviter's database has.
	if digest := i.Secret.Digest(); digest != "32ca44736cbcb70067cf1fe486e7b964fc59f43c0112a38b67b92c9078f99154" {
		t.Errorf("its digest is %s", digest)
	}
}

func TestATunnelsFileHasAVersionAndALaterOneIsRefused(t *testing.T) {
	data := t.TempDir()
	if _, err := Save(data, func() (Agreement, error) { return sample().Agreement(config.TunnelInterface), nil }); err != nil {
		t.Fatal(err)
	}
	saved, _ := os.ReadFile(config.TunnelFile(data))
	testbed.Write(t, config.TunnelFile(data), strings.Replace(string(saved), `"version":1`, `"version":2`, 1))
	if _, err := Load(data); !errors.Is(err, format.ErrLater) {
		t.Errorf("got %v", err)
	}
}

func TestALaterInvitationIsRefused(t *testing.T) {
	if _, err := ParseInvitation(" nira2-anything\n"); !errors.Is(err, format.ErrLater) {
		t.Errorf("got %v", err)
	}
}

func TestAnInviterOfALaterProtocolIsNotCalledSilent(t *testing.T) {
	_, key, _ := ed25519.GenerateKey(nil)
	security, _ := keys.TLS(key, "nira-tunnel/2")
	later, err := quic.ListenAddr("127.0.0.1:0", security, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer later.Close()
	i := sample()
	i.Addresses[0] = config.Endpoint(later.Addr().String())
	if err := Redeem(t.Context(), key, i); err == nil || !strings.Contains(err.Error(), "does not speak nira-tunnel/1; upgrade") {
		t.Errorf("got %v", err)
	}
}
