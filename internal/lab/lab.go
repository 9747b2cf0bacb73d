// Package lab runs a topology as an internet of network namespaces, with the
// real daemons and real configuration files. All of a lab is in one folder and
// in its own namespaces, so the machine's own network never changes.
package lab

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/cgroup"
	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/textfile"
)

const (
	root = "/run/nira-lab"
	// DefaultName is the lab that a command means without --name.
	DefaultName = "default"
	// maxName keeps a node's socket within the 107 bytes of a socket's path.
	maxName = 20

	// Names with an underscore are no node's.
	planFile, wireFolder, binFolder = "_plan.json", "_wire", "_bin"
)

// Lab is a name under which a lab may be running.
type Lab struct{ name, folder string }

// Named checks a name, and that we may run labs.
func Named(name string) (Lab, error) {
	if _, err := addressing.ParseDomain(name); err != nil || len(name) > maxName {
		return Lab{}, fmt.Errorf("%.70q is not a lab's name; use up to %d letters, digits and hyphens", name, maxName)
	}
	if os.Geteuid() != 0 {
		return Lab{}, fmt.Errorf("a lab needs root, to make network namespaces; run: sudo %s", commandLine())
	}
	name = strings.ToLower(name)
	return Lab{name, filepath.Join(root, name)}, nil
}

func commandLine() string {
	words := make([]string, len(os.Args))
	for i, word := range os.Args {
		if words[i] = word; strings.ContainsAny(word, " \t\n\"'$&|;<>()*?`\\") {
			words[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(words, " ")
}

// explain names the right that root can lack.
func explain(err error) error {
	// The kernel says ENOSPC where the number of namespaces is limited to none.
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EROFS) || errors.Is(err, unix.ENOSPC) && strings.Contains(err.Error(), "namespace") {
		return fmt.Errorf("a lab needs real root with CAP_SYS_ADMIN and CAP_NET_ADMIN, to make network namespaces (%w); "+
			"run \"sudo %s\" on the machine itself, or in a container started with --privileged", err, commandLine())
	}
	return err
}

// Command returns how to write a lab command for this lab.
func (l Lab) Command(verb string) string {
	if l.name == DefaultName {
		return "nira lab " + verb
	}
	return "nira lab " + verb + " --name " + l.name
}

// Path returns one of a node's files, such as "log" or "config.yaml".
func (l Lab) Path(node addressing.Domain, file string) string {
	return filepath.Join(l.folder, string(node.Fold()), file)
}

// Socket returns where a node's daemon serves its API.
func (l Lab) Socket(node addressing.Domain) string { return l.Path(node, "sock") }

// Namespace returns a node's network namespace.
func (l Lab) Namespace(node addressing.Domain) namespace.Namespace {
	return namespace.Namespace(l.Path(node, "netns"))
}

// lock keeps other commands on this lab waiting until the file is closed.
func (l Lab) lock() (*os.File, error) {
	folder, err := os.Open(l.folder)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, l.notRunning()
	} else if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(folder.Fd()), unix.LOCK_EX); err != nil {
		return nil, errors.Join(err, folder.Close())
	}
	return folder, nil
}

var errNotRunning = errors.New("is not running")

func (l Lab) notRunning() error {
	var others []string
	entries, _ := os.ReadDir(root)
	for _, entry := range entries {
		others = append(others, entry.Name())
	}
	if len(others) > 0 {
		return fmt.Errorf("the lab %q %w; start it with %q, or use --name with one of: %s", l.name, errNotRunning, l.Command("up"), strings.Join(others, ", "))
	}
	return fmt.Errorf("the lab %q %w; start it with %q", l.name, errNotRunning, l.Command("up"))
}

// planVersion is that of the planFile.
const planVersion = 1

func (l Lab) load() (*plan, error) {
	data, err := os.ReadFile(filepath.Join(l.folder, planFile))
	if _, missing := os.Stat(l.folder); missing != nil {
		return nil, l.notRunning()
	} else if err != nil {
		return nil, fmt.Errorf("the lab %q has not finished starting; wait, or remove it with %q", l.name, l.Command("down"))
	}
	if err := format.CheckJSON(fmt.Sprintf("the lab %q", l.name), data, planVersion); err != nil {
		return nil, fmt.Errorf("%w, or remove the lab with %q", err, l.Command("down"))
	}
	p := &plan{}
	return p, json.Unmarshal(data, p)
}

func (l Lab) save(p *plan) error {
	p.Version = planVersion
	data, err := json.Marshal(p)
	if err != nil {
		return err
	}
	return textfile.Replace(filepath.Join(l.folder, planFile), data, 0o644)
}

// change runs f on the plan, alone, and stores the result.
func (l Lab) change(f func(*plan) error) error {
	lock, err := l.lock()
	if err != nil {
		return err
	}
	defer lock.Close()
	p, err := l.load()
	if err != nil {
		return err
	}
	if err := f(p); err != nil {
		return explain(err)
	}
	return l.save(p)
}

// Down removes every trace of the lab, however far it got. It reports whether
// there was one.
func (l Lab) Down() (bool, error) {
	lock, err := l.lock()
	if errors.Is(err, errNotRunning) {
		_ = os.Remove(root) // if no lab is in it
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer lock.Close()
	return true, explain(l.remove())
}

func (l Lab) remove() error {
	files, err := filepath.Glob(filepath.Join(l.folder, "*", "netns"))
	if err != nil {
		return err
	}
	namespaces := make([]namespace.Namespace, len(files))
	for i, file := range files {
		namespaces[i] = namespace.Namespace(file)
	}
	if err := namespace.Empty(namespaces); err != nil {
		return err
	}
	cgroup.Sweep()
	for _, n := range namespaces {
		if err := n.Remove(); err != nil {
			return err
		}
	}
	if err := os.RemoveAll(l.folder); err != nil {
		return err
	}
	_ = os.Remove(root) // if no other lab is in it
	return nil
}
