package session

import (
	"crypto/ed25519"
	"crypto/tls"
	"net"
	"strings"
	"testing"

	"github.com/nira/nira/internal/keys"
)

func TestAnAgentOfALaterProtocolIsExplained(t *testing.T) {
	_, key, _ := ed25519.GenerateKey(nil)
	ours, _ := keys.TLS(key, protocol)
	later, _ := keys.TLS(key, "nira-agent/2")
	near, far := net.Pipe()
	defer far.Close()
	go func() { _ = tls.Server(far, later).Handshake() }()
	if _, err := new(Endpoint).handshake(tls.Client(near, ours), true); err == nil || !strings.Contains(err.Error(), "does not speak nira-agent/1; upgrade") {
		t.Errorf("got %v", err)
	}
}
