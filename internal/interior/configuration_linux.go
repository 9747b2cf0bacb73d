package interior

import (
	"fmt"
	"time"

	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/store"
)

const bucket, configurationKey = "interior", "configuration"

func (r *Router) restore(now time.Time) error {
	if r.saver == nil {
		return nil
	}
	signed, found, err := store.Get[[]byte](r.saver.DB, bucket, configurationKey)
	if !found {
		return err
	}
	if a, _, err := r.config.Verifier.Open(advert.Configuration, signed); err != nil {
		r.log.Warn("the stored configuration of the interior is dropped", "err", err)
	} else {
		r.node.Flood.Inject(now, a)
	}
	return nil
}

// Inject puts a signed configuration in force, here and then on every router. It returns once that is in the view, and on disk.
func (r *Router) Inject(signed []byte) error {
	a, id, err := r.config.Verifier.Open(advert.Configuration, signed)
	if err != nil {
		return err
	} else if err := id.Current(time.Now()); err != nil {
		return err
	}
	var refusal error
	if err := r.loop.Call(func() {
		if now := time.Now(); r.node.Flood.Inject(now, a) {
			r.draft.bodiesAt = now
			r.publish(now)
		} else {
			refusal = fmt.Errorf("the serial is %d, and the configuration in force has %d; sign yours with a higher one", a.Sequence, r.node.Flood.Configuration().Sequence)
		}
	}); err != nil {
		return err
	} else if refusal != nil || r.saver == nil {
		return refusal
	}
	return r.saver.Write()
}

// storeConfiguration returns the one in force, and has it written in the background.
func (r *Router) storeConfiguration() *Configuration {
	a := r.node.Flood.Configuration()
	id, _ := r.config.Verifier.Identify(a.Certificate) // which has been done before
	r.saver.Put(store.Put(bucket, configurationKey, a.Encode()))
	return &Configuration{a.Sequence, id.Name, a.Body, a.Encode()}
}
