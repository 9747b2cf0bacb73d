// Package profiles follows the policy file as it is edited.
package profiles

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"sync"
	"time"

	"github.com/nira/nira/internal/cgroup"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/textfile"
)

// settle is how long a changed file must hold still. An editor may be halfway.
const settle = 50 * time.Millisecond

// Profiles is the policy in force. It never changes once handed out.
type Profiles struct {
	config.Policy
	// Groups has the present ID of each cgroup that a profile names.
	Groups map[cgroup.Group]cgroup.ID
	// Err is what is wrong with the file, which is then not the one in force.
	Err error
}

// File is safe for concurrent use.
type File struct {
	Path string

	mu      sync.Mutex
	text    []byte
	failure string
	current Profiles
}

// Reload calls apply if the file, or a cgroup that it names, has changed. No
// file means no profiles.
func (f *File) Reload(apply func(Profiles)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	changed := f.read()
	for again := changed; again; again = f.read() {
		time.Sleep(settle)
	}
	if changed {
		f.decode()
	}
	groups := map[cgroup.Group]cgroup.ID{}
	for _, p := range f.current.Profiles {
		for _, g := range p.Match.Cgroups {
			groups[g] = g.ID()
		}
	}
	if changed || !maps.Equal(groups, f.current.Groups) {
		f.current.Groups = groups
		apply(f.current)
	}
}

// read reports whether the file differs from when it was last read.
func (f *File) read() bool {
	text, err := textfile.Read(f.Path)
	failure := ""
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		failure = err.Error()
	}
	changed := !bytes.Equal(text, f.text) || failure != f.failure
	f.text, f.failure = text, failure
	return changed
}

func (f *File) decode() {
	policy, err := &config.Policy{}, error(nil)
	if f.failure != "" {
		err = errors.New(f.failure)
	} else if f.text != nil {
		var doc *textfile.Document
		if doc, err = textfile.Parse(f.Path, f.text); err == nil {
			policy, err = config.DecodePolicy(doc)
		}
	}
	if f.current.Err = err; err == nil {
		f.current.Policy = *policy
	}
}
