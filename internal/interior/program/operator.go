package program

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/interior/program/order"
	"github.com/nira/nira/internal/interior/sandbox"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/trust"
)

// LoadSigner reads the key and the certificate of one who may sign a configuration, or a module.
func LoadSigner(kind advert.Kind, keyFile, certificateFile string) (*advert.Signer, error) {
	own, err := keys.LoadAll(keyFile)
	if err != nil {
		return nil, fmt.Errorf("%w, or give the signer's key with --key", err)
	}
	certificate, err := trust.LoadCertificate(certificateFile)
	if err != nil {
		return nil, fmt.Errorf("%w; give the signer's certificate with --certificate", err)
	} else if err := (advert.Topic{Kind: kind}).AllowedBy(certificate); err != nil {
		return nil, err
	}
	return advert.NewSigner(certificate, own...)
}

// SignModule signs a file, unless no router could load it.
func SignModule(signer *advert.Signer, path string) ([]byte, error) {
	wasm, err := order.ReadModule(path)
	if err != nil {
		return nil, err
	} else if err := sandbox.Inspect(wasm); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return interior.SignModule(signer.Key, signer.Certificate, wasm)
}

// Operator gives orders through any one router. Its key never leaves this process.
type Operator struct {
	Router *api.Client
	Signer *advert.Signer
	// Roots is a file, which is read only if another operator signed the last order.
	Roots string
	// Wait bounds the wait for the routers to obey.
	Wait time.Duration
}

// Load gives the router a program's modules, and stages the program.
func (o Operator) Load(ctx context.Context, f *order.File) (api.Rollout, error) {
	for _, signed := range f.Modules {
		if _, err := o.Router.StoreModule(ctx, signed); err != nil {
			return api.Rollout{}, err
		}
	}
	return o.Give(ctx, func(last order.Order) (order.Order, error) { return last.Load(f.Program) })
}

// Run refuses a program that has a loop, or for which a router is not ready, unless it is forced.
func (o Operator) Run(ctx context.Context, force bool) (api.Rollout, error) {
	return o.Give(ctx, func(last order.Order) (order.Order, error) {
		if force || last.Next == nil {
			return last.Run()
		} else if !last.Advertised {
			return last, order.ErrNotAdvertised
		}
		now, err := o.Router.Rollout(ctx)
		switch {
		case err != nil:
			return last, err
		case now.Next == nil || now.Next.Digest != last.Next.Digest() || !now.Advertised:
			return last, errors.New(`another order has just come; see "nira interior", and try again`)
		case len(now.Obstacles) > 0:
			return last, fmt.Errorf(`%s cannot run yet: %s; see "nira interior", or add --force`, now.Next.Name, strings.Join(now.Obstacles, "; "))
		}
		return last.Run()
	})
}

// Give signs the order that follows from the last, and waits for the routers.
func (o Operator) Give(ctx context.Context, change func(order.Order) (order.Order, error)) (api.Rollout, error) {
	last, sequence, err := o.last(ctx)
	if err != nil {
		return api.Rollout{}, err
	}
	next, err := change(last)
	if err != nil {
		return api.Rollout{}, err
	}
	// By the clock, it also outranks an order that this router has not heard of.
	signed, err := interior.SignConfiguration(o.Signer.Key, o.Signer.Certificate, max(sequence+1, uint64(time.Now().UnixMicro())), next.Encode())
	if err != nil {
		return api.Rollout{}, err
	} else if _, err := o.Router.Inject(ctx, signed); err != nil {
		return api.Rollout{}, err
	}
	const pause = 50 * time.Millisecond
	for end := time.Now().Add(o.Wait); ; loop.Sleep(ctx, pause) {
		if now, err := o.Router.Rollout(ctx); err != nil || settled(now) || !time.Now().Before(end) {
			return now, err
		}
	}
}

// last checks what the router says, or a subverted one could have us sign a program of its own.
func (o Operator) last(ctx context.Context) (_ order.Order, sequence uint64, err error) {
	current, err := o.Router.Order(ctx)
	if err != nil || len(current.Signed) == 0 {
		return order.Order{}, 0, err
	}
	a, err := advert.Decode(current.Signed)
	if err != nil || a.Kind != advert.Configuration || !a.SignedBy(o.Signer.Certificate.Key) {
		roots, err := trust.LoadRoots(o.Roots)
		if err != nil {
			return order.Order{}, 0, fmt.Errorf("another key signed the last order, so give --roots to check it: %w", err)
		}
		verifier := advert.NewVerifier(o.Signer.Certificate.Rights.Domain, []advert.Authority{{Roots: roots}})
		if a, _, err = verifier.Open(advert.Configuration, current.Signed); err != nil {
			return order.Order{}, 0, fmt.Errorf("this router's order is not genuine: %w; give the right --roots, or use another router", err)
		}
	}
	last, err := order.Parse(a.Body)
	return last, a.Sequence, err
}

// settled reports whether every router has done what it can.
func settled(r api.Rollout) bool {
	final := []string{"", api.StageFailed, api.StageLoaded}
	if r.Advertised {
		final[2] = api.StageReady
	}
	return !slices.ContainsFunc(r.Routers, func(router api.RouterStage) bool {
		return !slices.Contains([]string{"", api.StageFailed, api.StageRunning}, router.Running) || !slices.Contains(final, router.Next)
	})
}

// Outcome is nil if every router has obeyed an order, whose program is the next or the running one.
func Outcome(r api.Rollout, ofNext bool) error {
	if failed := slices.IndexFunc(r.Routers, func(router api.RouterStage) bool {
		return ofNext && router.Next == api.StageFailed || !ofNext && router.Running == api.StageFailed
	}); failed >= 0 && ofNext {
		return fmt.Errorf("the program has failed on %s; mend it, and load it again", r.Routers[failed].Name)
	} else if failed >= 0 {
		return fmt.Errorf(`the program has failed on %s; "nira interior rollback" undoes it`, r.Routers[failed].Name)
	} else if !settled(r) {
		return errors.New(`the order is given, and not every router has obeyed it yet; follow them with "nira interior"`)
	}
	return nil
}
