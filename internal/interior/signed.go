package interior

import (
	"crypto/ed25519"
	"fmt"
	"math"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/trust"
)

// MaxFile bounds a signed module, and whatever else Fetch brings, in bytes.
const MaxFile = advert.MaxFile

// Configuration is what an operator has signed. Of two, that with the higher serial is in force.
type Configuration struct {
	Serial   uint64
	Operator addressing.Domain
	Body     []byte
	// Signed is what was injected.
	Signed []byte
}

// SignConfiguration returns what Router.Inject takes. The body may have 256 KiB.
func SignConfiguration(key ed25519.PrivateKey, operator *trust.Certificate, serial uint64, body []byte) ([]byte, error) {
	if serial == 0 || serial > math.MaxInt64 {
		return nil, fmt.Errorf("the serial is %d; use 1 to %d", serial, int64(math.MaxInt64))
	}
	return sign(key, operator, advert.Configuration, serial, body)
}

// SignModule returns a file that holds a module, its signature and the certificate.
func SignModule(key ed25519.PrivateKey, softwareMaster *trust.Certificate, module []byte) ([]byte, error) {
	return sign(key, softwareMaster, advert.Module, 0, module)
}

func sign(key ed25519.PrivateKey, c *trust.Certificate, kind advert.Kind, serial uint64, body []byte) ([]byte, error) {
	topic := advert.Topic{Kind: kind}
	signer, err := advert.NewSigner(c, key)
	if err != nil {
		return nil, err
	} else if err := topic.AllowedBy(c); err != nil {
		return nil, err
	} else if err := topic.Fits(body); err != nil {
		return nil, err
	} else if err := (&advert.Identity{Certificate: c}).Current(time.Now()); err != nil {
		return nil, err
	}
	return signer.Sign(topic, serial, body).Encode(), nil
}

// VerifyModule returns the module in a file that one of the domain's software masters signed.
// A module outlasts its certificate, since forwarding must not stop on a date; revoking ends it.
func VerifyModule(authorities *advert.Verifier, signed []byte) ([]byte, error) {
	a, _, err := authorities.Open(advert.Module, signed)
	if err != nil {
		return nil, err
	}
	return a.Body, nil
}
