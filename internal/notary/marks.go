package notary

import (
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/store"
	"github.com/nira/nira/internal/trust"
	"github.com/nira/nira/tipp"
)

const (
	markBucket, keyBucket = "marks", "proved"
	maxMarks              = 2 * tipp.MaxRecords // of one sender
	// A mark outlasts its record by so much, in case the clock is wrong.
	markMargin = 30 * 24 * time.Hour
)

// marks is what a restart must not forget: the latest record that each sender has given us of each
// link, and the key with which it last proved its certificate. Senders are apart, since one may lag.
type marks struct {
	saver *store.Saver
	mu    sync.Mutex
	links map[addressing.Domain]map[string]mark
	keys  map[string]keys.Public
}

type mark struct {
	Serial  int64 `json:"serial"`
	Expires int64 `json:"expires"`
}

func loadMarks(saver *store.Saver, now time.Time) (*marks, error) {
	m := &marks{saver: saver, links: map[addressing.Domain]map[string]mark{}, keys: map[string]keys.Public{}}
	if saver == nil {
		return m, nil
	}
	stored, err := store.Load[mark](saver.DB, markBucket)
	if err != nil {
		return nil, err
	}
	for key, mark := range stored {
		if sender, _, _ := strings.Cut(key, " "); time.Unix(mark.Expires, 0).Add(markMargin).After(now) {
			m.of(addressing.Domain(sender))[key] = mark
		} else {
			saver.Put(store.Delete(markBucket, key))
		}
	}
	m.keys, err = store.Load[keys.Public](saver.DB, keyBucket)
	return m, err
}

func (m *marks) of(sender addressing.Domain) map[string]mark {
	if m.links[sender] == nil {
		m.links[sender] = map[string]mark{}
	}
	return m.links[sender]
}

func markKey(sender addressing.Domain, s trust.Statement) string {
	return fmt.Sprint(sender, " ", s.Issuer.Fold(), " ", s.Subject.Fold())
}

// check refuses a record that is older than one from the same sender.
func (m *marks) check(sender addressing.Domain, s trust.Statement, now time.Time) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	all := m.of(sender)
	seen, known := all[markKey(sender, s)]
	if supersedes(seen.Serial, s.Serial, now) {
		return trust.Replayed.Because("it is %s older than one that came before", time.Duration(seen.Serial-s.Serial)*time.Microsecond)
	} else if known || len(all) < maxMarks {
		return nil
	}
	for key, old := range all {
		if old.Expires < now.Unix() {
			delete(all, key)
			m.saver.Put(store.Delete(markBucket, key))
			return nil
		}
	}
	return trust.Replayed.Because("it cannot be told from a replay, since the sender has told of over %d links", maxMarks)
}

func (m *marks) set(sender addressing.Domain, s trust.Statement) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if key, next := markKey(sender, s), (mark{s.Serial, s.Expires}); m.of(sender)[key] != next {
		m.links[sender][key] = next
		m.saver.Put(store.Put(markBucket, key, next))
	}
}

// Proved returns the key with which a neighbour last proved its certificate, or zero.
func (c *Checker) Proved(neighbour addressing.Domain) keys.Public {
	c.marks.mu.Lock()
	defer c.marks.mu.Unlock()
	return c.marks.keys[string(neighbour.Fold())]
}

func (m *marks) setKey(sender addressing.Domain, key keys.Public) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.keys[string(sender)] != key && !key.IsZero() {
		m.keys[string(sender)] = key
		m.saver.Put(store.Put(keyBucket, string(sender), key))
	}
}
