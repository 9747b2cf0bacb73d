package interior

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/interior/linkstate"
	"github.com/nira/nira/internal/loop"
)

// MaxMeasured is how many properties applets may give a router, or one interface.
const MaxMeasured = 16

// So many bodies, or bytes, are signed between two looks at the links.
const signAtOnce, signBytesAtOnce = 8, 256 << 10

// retryEvery is how often bodies that found our buffer full are offered again.
const retryEvery = 10 * time.Second

// wishes are what callers want advertised. They wait here for the loop, so that no caller does.
type wishes struct {
	wake chan struct{}

	mu              sync.Mutex
	bodies          map[advert.Topic][]byte
	order           []advert.Topic
	configured      *config.Interior
	measured        map[string]algorithm.Properties
	propertiesStale bool

	// Only the loop uses these.
	refused map[advert.Topic][]byte
	retryAt time.Time
}

func newWishes(in *config.Interior) wishes {
	return wishes{wake: make(chan struct{}, 1), bodies: map[advert.Topic][]byte{}, configured: in, measured: map[string]algorithm.Properties{}, propertiesStale: true,
		refused: map[advert.Topic][]byte{}}
}

func (w *wishes) change(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
	loop.Signal(w.wake)
}

// Share advertises an item, or with nil withdraws it. It never blocks. A body may have 1 MiB. An item that
// is too long, or that our certificate does not allow, is refused and logged; one that later finds our buffer full is logged, and waits for room.
func (r *Router) Share(item Item, body []byte) error {
	topic := advert.Topic{Kind: advert.Kind(item.Kind), Name: item.Name}
	if !topic.Kind.IsItem() {
		return fmt.Errorf("%.20q is not a kind of item", item.Kind)
	}
	return r.wish(topic, body)
}

// SetReport floods up to 64 KiB, which every router then has in View.Reports.
func (r *Router) SetReport(report []byte) error {
	return r.wish(advert.Topic{Kind: advert.Report}, report)
}

func (r *Router) wish(topic advert.Topic, body []byte) error {
	if err := cmp.Or(topic.Fits(body), topic.AllowedBy(r.config.Signer.Certificate)); err != nil {
		if body != nil {
			r.rejections.note(r.name, advert.Forbidden.Because("%v", err))
		}
		return err
	}
	w, body := &r.wishes, bytes.Clone(body)
	w.change(func() {
		if _, waiting := w.bodies[topic]; !waiting && topic.Kind == advert.Report {
			w.order = slices.Insert(w.order, 0, topic)
		} else if !waiting {
			w.order = append(w.order, topic)
		}
		w.bodies[topic] = body
	})
	return nil
}

func (w *wishes) next() (topic advert.Topic, body []byte, found bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if found = len(w.order) > 0; found {
		topic, body, w.order = w.order[0], w.bodies[w.order[0]], w.order[1:]
		delete(w.bodies, topic)
	}
	return topic, body, found
}

// retry queues what was refused, unless something newer waits.
func (w *wishes) retry(now time.Time) {
	if now.Before(w.retryAt) {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for topic, body := range w.refused {
		if _, waiting := w.bodies[topic]; !waiting {
			w.bodies[topic], w.order = body, append(w.order, topic)
		}
	}
	clear(w.refused)
	w.retryAt = now.Add(retryEvery)
}

// takeBodies advertises a few, and reports whether it did.
func (r *Router) takeBodies(now time.Time) bool {
	r.wishes.retry(now)
	count := 0
	for size := 0; count < signAtOnce && size < signBytesAtOnce; count++ {
		topic, body, found := r.wishes.next()
		if !found {
			break
		}
		delete(r.wishes.refused, topic)
		if err := r.node.Flood.Advertise(now, topic, body); err != nil {
			r.wishes.refused[topic] = body
			r.rejections.note(r.name, err)
		} else if topic.Kind == advert.Report {
			r.noteChange(r.name, topic, body)
		}
		size += len(body)
	}
	return count > 0
}

// Interfaces returns the names of the interior's.
func (r *Router) Interfaces() (names []string) {
	for _, i := range r.config.Interfaces {
		names = append(names, string(i.Name))
	}
	return names
}

// SetProperties replaces what applets say of an interface, or for "" of the router. That
// comes before the configuration, which comes before the counters. It never blocks.
func (r *Router) SetProperties(device string, p algorithm.Properties) error {
	if device != "" && !slices.Contains(r.Interfaces(), device) {
		return fmt.Errorf("%.20q is not an interface of the interior; use one of %v", device, r.Interfaces())
	} else if len(p) > MaxMeasured {
		return fmt.Errorf("applets give %d properties; the limit is %d", len(p), MaxMeasured)
	} else if err := linkstate.CheckProperties(p); err != nil {
		return err
	}
	r.wishes.change(func() { r.wishes.measured[device], r.wishes.propertiesStale = maps.Clone(p), true })
	return nil
}

// Reload takes the properties of a new configuration. The rest needs a restart.
func (r *Router) Reload(cfg *config.Border) {
	if cfg.Interior != nil {
		r.wishes.change(func() { r.wishes.configured, r.wishes.propertiesStale = cfg.Interior, true })
	}
}

func (r *Router) takeProperties() {
	w := &r.wishes
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.propertiesStale {
		return
	}
	own := w.configured.Properties.Typed()
	maps.Copy(own, w.measured[""])
	if delete(own, linkstate.Address); r.config.IGP != nil {
		own[linkstate.Address] = r.config.IGP.Address.String()
	}
	all := map[string]algorithm.Properties{"": own}
	for _, i := range w.configured.Interfaces {
		name := string(i.Name)
		d := r.devices[name]
		all[name] = algorithm.Properties{"mtu": float64(d.MTU), "load": d.Load, "drops": d.Drops}
		maps.Copy(all[name], i.Properties.Typed())
		maps.Copy(all[name], w.measured[name])
	}
	w.propertiesStale = false
	r.node.SetProperties(all)
}
