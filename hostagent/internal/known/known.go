// Package known remembers the key of each name, so that a change which DNSSEC
// does not vouch for can be refused. It does no I/O.
package known

import (
	"fmt"
	"time"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
)

const (
	// MaxNames is twice the most peers that an agent can have.
	MaxNames = 32768
	// seenEvery keeps lookups from writing to the disk.
	seenEvery = 24 * time.Hour
)

// Entry is what is remembered of a name.
type Entry struct {
	Key  keys.Public `json:"key"`
	Seen time.Time   `json:"seen"`
	// Stranger means that the name came to us, and nobody here has asked for it.
	Stranger bool `json:"stranger,omitempty"`
}

// Keys is not safe for concurrent use.
type Keys struct {
	Names map[string]Entry
	Limit int
	// Changed is told what to store. The entry of a name that is forgotten is zero.
	Changed func(name string, e Entry)
}

// Refusal is the error for a key that has changed, or has gone.
type Refusal struct {
	Name         config.Name
	Old, Offered keys.Public
}

func (r *Refusal) Error() string {
	if r.Offered.IsZero() {
		return fmt.Sprintf(`%s had the key %s, and NRLS now has none for it, which may be a forgery; if its owner has removed its agent, run "nira accept %[1]s"`, r.Name, r.Old)
	}
	return fmt.Sprintf(`the key of %s has changed from %s to %s, which may be a forgery; if "nira status" there shows the new key, run "nira accept %[1]s"`, r.Name, r.Old, r.Offered)
}

// Check returns a Refusal if a name is remembered with another key. A zero key is none.
func (k *Keys) Check(name config.Name, key keys.Public) error {
	if old, found := k.Names[string(name)]; found && old.Key != key {
		return &Refusal{name, old.Key, key}
	}
	return nil
}

// Remember replaces what is known of a name. A zero key forgets it.
func (k *Keys) Remember(name config.Name, e Entry) {
	old, found := k.Names[string(name)]
	e.Stranger = e.Stranger && (old.Stranger || !found)
	switch {
	case e.Key.IsZero():
		k.forget(string(name))
	case e.Key == old.Key && e.Stranger == old.Stranger && e.Seen.Sub(old.Seen).Abs() < seenEvery:
	case found || k.makeRoom(e.Stranger):
		k.Names[string(name)] = e
		k.Changed(string(name), e)
	}
}

func (k *Keys) forget(name string) {
	if _, found := k.Names[name]; found {
		delete(k.Names, name)
		k.Changed(name, Entry{})
	}
}

// makeRoom drops the name that was seen longest ago, of the strangers if there are any.
// No number of strangers can push out a name that was asked for.
func (k *Keys) makeRoom(forStranger bool) bool {
	if len(k.Names) < k.Limit {
		return true
	}
	var victim string
	var oldest Entry
	for name, e := range k.Names {
		if victim == "" || e.Stranger && !oldest.Stranger || e.Stranger == oldest.Stranger && e.Seen.Before(oldest.Seen) {
			victim, oldest = name, e
		}
	}
	if forStranger && !oldest.Stranger {
		return false
	}
	k.forget(victim)
	return true
}
