package agent

import (
	"errors"
	"net/http"
	"time"

	"github.com/gin-gonic/gin"
	"golang.org/x/time/rate"

	"github.com/nira/nira/hostagent/internal/known"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/nrls"
)

// This file is why a name's key is believed: DNSSEC vouches for it, or it is the first that we saw.

const (
	keyBucket = "keys"
	// warnEvery bounds the log of what NRLS can cause at will.
	warnEvery = 10 * time.Second
)

// keyMemory belongs to the loop.
type keyMemory struct {
	known.Keys
	refused func(error)
}

func (a *agent) startKeys() (err error) {
	counts := a.api.Counter("nira_agent_answers_refused_total", "Answers of NRLS that were refused: by DNSSEC, or for a changed key.", "reason")
	reporter := func(reason string) func(error) {
		count, sometimes := counts.WithLabelValues(reason), &rate.Sometimes{Interval: warnEvery}
		return func(err error) {
			count.Inc()
			sometimes.Do(func() { a.log.Warn("an answer of NRLS is refused", "reason", err) })
		}
	}
	a.nrls.Anchors, a.nrls.Refused, a.known.refused = a.config.NRLS.Anchors, reporter("dnssec"), reporter("key")
	a.known.Limit, a.known.Changed = known.MaxNames, func(name string, e known.Entry) {
		if e.Key.IsZero() {
			a.saver.Put(store.Delete(keyBucket, name))
		} else {
			a.saver.Put(store.Put(keyBucket, name, e))
		}
	}
	a.known.Names, err = store.Load[known.Entry](a.saver.DB, keyBucket)
	return err
}

func keyOf(h nrls.Host) (key keys.Public) {
	copy(key[:], h.Key)
	return key
}

// believe refuses the result of a lookup if its key has changed. The peer is then left as it
// was, so that its connections go on, but it is given to nobody new.
func (a *agent) believe(name config.Name, h nrls.Host) (refusal error) {
	if own := name == a.config.Name && keyOf(h) == keys.PublicOf(a.config.Key); !h.Validated && !own {
		refusal = a.known.Check(name, keyOf(h))
	}
	if p := a.peers[name]; p != nil {
		p.refusal = refusal
	}
	if refusal != nil {
		a.known.refused(refusal)
		a.nrls.Expire(string(name)) // it may have been read in the midst of an update
	}
	return refusal
}

func (a *agent) remember(p *peer, h nrls.Host, now time.Time) {
	a.known.Remember(p.name, known.Entry{Key: keyOf(h), Seen: now, Stranger: p.stranger})
}

func keyTrust(h nrls.Host) string {
	switch {
	case len(h.Key) == 0:
		return ""
	case h.Validated:
		return api.KeyValidated
	}
	return api.KeyRemembered
}

func isRefusal(err error) bool { return errors.As(err, new(*known.Refusal)) }

// serveAccept has a name's present key remembered, whatever the last one was.
func (a *agent) serveAccept(c *gin.Context, name config.Name) (any, error) {
	asked, err := api.Read[api.Acceptance](c, "acceptance")
	if err != nil {
		return nil, err
	}
	a.nrls.Expire(string(name))
	h, err := a.nrls.Lookup(c.Request.Context(), string(name))
	if err != nil {
		return nil, err
	} else if !asked.Key.IsZero() && asked.Key != keyOf(h) {
		return nil, api.Errorf(http.StatusConflict, "NRLS does not have the key %s for %s, so nothing is accepted; check the key with its owner", asked.Key, name)
	}
	accepted := api.Accepted{Name: string(name), Key: keyOf(h), KeyTrust: keyTrust(h)}
	if err := a.settle(func(now time.Time) (err error) {
		accepted.Previous = a.known.Names[string(name)].Key
		if a.known.Remember(name, known.Entry{Key: accepted.Key, Seen: now}); a.peers[name] != nil {
			_, err = a.learn(name, h, now)
		}
		return err
	}); err != nil {
		return nil, err
	}
	return accepted, a.saver.Write()
}
