// Package starter writes a role's first configuration, and its keys.
package starter

import (
	"bytes"
	"cmp"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/template"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/system"
	"github.com/nira/nira/internal/textfile"
)

//go:embed templates
var templates embed.FS

const (
	defaultZone = "nira.test"
	// unitsFolder is where the systemd units look.
	unitsFolder = "/etc/nira"
)

// Options is what the user has said. All but Folder may be empty.
type Options struct {
	Folder, Name, Interface string
	Servers                 []string
}

// Result is what was done, and what remains to do.
type Result struct {
	Config  string   `json:"config"`
	Written []string `json:"written"`
	// Kept were there already, and the configuration names them.
	Kept []string    `json:"kept"`
	Key  keys.Public `json:"key,omitzero"`
	Next []string    `json:"next"`
}

type writer struct {
	Options
	Result
}

// Write replaces no file, and after an error leaves none of its own.
func Write(role string, o Options) (Result, error) {
	if !slices.Contains(config.Roles(), role) {
		return Result{}, fmt.Errorf("%.70q is not a role; use agent, border or nrls", role)
	} else if err := o.complete(role); err != nil {
		return Result{}, err
	}
	w := &writer{o, Result{Config: filepath.Join(o.Folder, role+".yaml"), Kept: []string{}}}
	if _, err := os.Lstat(w.Config); err == nil {
		return Result{}, fmt.Errorf("%s exists, and is never overwritten; edit it, move it away, or give another --dir", w.Config)
	}
	err := os.MkdirAll(o.Folder, 0o755)
	if err == nil {
		err = map[string]func() error{"agent": w.agent, "border": w.border, "nrls": w.nrls}[role]()
	}
	if err != nil {
		for _, path := range w.Written {
			err = errors.Join(err, os.Remove(path))
		}
		return Result{}, system.Explain(err)
	}
	if w.Folder == unitsFolder {
		w.next("Start it: systemctl enable --now nira-%s", role)
		w.next("See that all is well: nira doctor")
	} else {
		w.next("Start it: nira %s --config %s", role, w.Config)
		w.next("See that all is well: nira doctor --config %s", w.Config)
	}
	return w.Result, nil
}

// complete checks the options, and gives the name its default.
func (o *Options) complete(role string) (err error) {
	switch {
	case o.Folder == "":
		return errors.New("--dir is empty; name a folder, or leave it out")
	case role != "agent" && len(o.Servers) > 0:
		return errors.New("--nrls is only for an agent; leave it out")
	case role == "nrls" && o.Interface != "":
		return errors.New("--interface is only for an agent or a border; leave it out")
	case o.Interface != "":
		err = new(config.Interface).UnmarshalText([]byte(o.Interface))
	}
	for _, s := range o.Servers {
		err = cmp.Or(err, new(config.Server).UnmarshalText([]byte(s)))
	}
	switch role {
	case "border":
		o.Name = cmp.Or(o.Name, machineName())
		_, nameErr := addressing.ParseDomain(o.Name)
		return cmp.Or(err, nameErr)
	case "agent":
		o.Name = cmp.Or(o.Name, machineName()+"."+defaultZone)
	}
	name, nameErr := config.ParseName(cmp.Or(o.Name, defaultZone))
	if o.Name = string(name); nameErr == nil && role == "agent" && !strings.Contains(o.Name, ".") {
		nameErr = fmt.Errorf("%s has no zone; give the full name, as in %[1]s.example.org", name)
	}
	return cmp.Or(err, nameErr)
}

func machineName() string {
	full, _ := os.Hostname()
	first, _, _ := strings.Cut(full, ".")
	if _, err := addressing.ParseDomain(first); err != nil {
		return "host"
	}
	return first
}

func (w *writer) next(format string, args ...any) {
	w.Next = append(w.Next, fmt.Sprintf(format, args...))
}

// file makes one, unless it is there.
func (w *writer) file(name string, create func(path string) error) error {
	path := filepath.Join(w.Folder, name)
	if _, err := os.Lstat(path); err == nil {
		w.Kept = append(w.Kept, path)
		return nil
	}
	err := create(path)
	if _, missing := os.Lstat(path); missing == nil && !errors.Is(err, fs.ErrExist) {
		w.Written = append(w.Written, path)
	}
	return err
}

func (w *writer) key(name string) error {
	if err := w.file(name, func(path string) error { _, err := keys.Create(path); return err }); err != nil {
		return err
	}
	private, err := keys.Load(filepath.Join(w.Folder, name))
	if err == nil {
		w.Key = keys.PublicOf(private)
	}
	return err
}

func (w *writer) fill(name, templateName string) error {
	var text bytes.Buffer
	if err := template.Must(template.ParseFS(templates, "templates/"+templateName)).Execute(&text, w); err != nil {
		return err
	}
	return w.file(name, func(path string) error {
		return textfile.Create(path, 0o644, func(file *os.File) error { _, err := text.WriteTo(file); return err })
	})
}

// configure writes the configuration, and reads it as the daemon will.
func configure[C any](w *writer, decode func(*textfile.Document) (*C, error)) (*C, error) {
	if err := w.fill(filepath.Base(w.Config), filepath.Base(w.Config)); err != nil {
		return nil, err
	}
	return config.Load(w.Config, decode)
}
