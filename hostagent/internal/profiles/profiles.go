// Package profiles follows the policy file as it is edited.
package profiles

import (
	"bytes"
	"errors"
	"fmt"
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

const lifting = `to lift every profile, write only "profiles:"`

// Profiles is the policy in force. It never changes once handed out.
type Profiles struct {
	config.Policy
	// Groups has the present ID of each cgroup that a profile names.
	Groups map[cgroup.Group]cgroup.ID
	// Text is what the policy was read from.
	Text []byte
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
// file means no profiles, unless there were some: it may be in the midst of a save.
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
	switch {
	case f.failure != "":
		err = errors.New(f.failure)
	case f.text != nil:
		policy, err = f.parse(f.text)
	case len(f.current.Profiles)+len(f.current.Risks) > 0:
		err = fmt.Errorf("%s has gone; %s", f.Path, lifting)
	}
	if f.current.Err = err; err == nil {
		f.current.Policy, f.current.Text = *policy, f.text
	}
}

func (f *File) parse(text []byte) (*config.Policy, error) {
	doc, err := textfile.Parse(f.Path, text)
	if errors.Is(err, textfile.ErrEmpty) {
		return nil, fmt.Errorf("%s is empty; %s", f.Path, lifting)
	} else if err != nil {
		return nil, err
	}
	return config.DecodePolicy(doc)
}

// Start returns the first policy. If the file has an error, that of an earlier run
// stands in; with none, going on would open what the file closes.
func (f *File) Start(earlier []byte) (first Profiles, err error) {
	if f.Reload(func(p Profiles) { first = p }); first.Err == nil {
		return first, nil
	}
	policy, err := f.parse(earlier)
	if err != nil {
		return first, first.Err
	}
	f.current.Policy, f.current.Text = *policy, earlier
	f.Reload(func(Profiles) {}) // for its cgroups
	return f.current, nil
}
