// Package check validates a topology or a configuration, whichever a file is.
package check

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/interior/program/order"
	"github.com/nira/nira/internal/lab/limits"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/internal/topology"
	"github.com/nira/nira/nrls"
)

// Result describes a valid file.
type Result struct {
	File string `json:"file"`
	// Kind is topology, border, agent, nrls, policy or program.
	Kind    string `json:"kind"`
	Summary string `json:"summary"`
	// Changes is set for a border that is running.
	Changes []config.Change `json:"changes,omitzero"`
}

type kind struct {
	name string
	// keys belong to this kind of file alone. The kind with most of them wins,
	// so that a file with one misspelt is still told about that one.
	keys  []string
	check func(path string, doc *textfile.Document) (string, error)
}

// File checks a file, and those that it names.
func File(ctx context.Context, path string) (Result, error) {
	doc, err := textfile.Load(path)
	if err != nil {
		return Result{}, err
	}
	var changes []config.Change
	checkBorder := func(_ string, doc *textfile.Document) (string, error) {
		b, err := config.DecodeBorder(doc)
		if err != nil {
			return "", err
		}
		changes = preview(ctx, b)
		return fmt.Sprintf("the configuration of the border of %s", b.Domain), nil
	}
	found := func(k kind) int {
		return len(slices.DeleteFunc(slices.Clone(k.keys), func(key string) bool { return !doc.Has(key) }))
	}
	best := slices.MaxFunc([]kind{
		{"topology", []string{"zone", "domains", "hosts", "links"}, checkTopology},
		{"border", []string{"domain", "neighbours", "core", "lan", "slot_bits", "budget", "grace"}, checkBorder},
		{"agent", []string{"name", "interface", "nrls", "resolver", "prefer"}, checkAgent},
		{"nrls", []string{"listen", "zones"}, checkNRLS},
		{"policy", []string{"profiles", "risks"}, checkPolicy},
		{"program", []string{"program", "instances", "applets"}, checkProgram},
	}, func(a, b kind) int { return found(a) - found(b) })
	if !doc.IsMapping() {
		return Result{}, fmt.Errorf(`%s is not a topology, a configuration, a policy or a program; to check a zone or a key, check the configuration that names it`, path)
	}
	summary, err := best.check(path, doc)
	return Result{path, best.name, summary, changes}, err
}

func checkTopology(_ string, doc *textfile.Document) (string, error) {
	t, err := topology.Decode(doc)
	if err != nil {
		return "", err
	}
	summary := fmt.Sprintf("a topology of %s, %s and %s", count(len(t.Domains), "domain"), count(len(t.Hosts), "host"), count(len(t.Links)-len(t.Hosts), "link"))
	if limits.Fits(t) != nil {
		summary += ", which is too large for a lab"
	}
	return summary, nil
}

// preview compares a configuration with that of the same domain's running border, or returns nil.
func preview(ctx context.Context, b *config.Border) []config.Change {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	for _, socket := range []string{b.Socket, os.Getenv(api.SocketVariable), config.DefaultSocket("border")} {
		if running, err := api.NewClient(socket).Settings(ctx); err == nil && b.Domain.Is(addressing.Domain(running["domain"])) {
			return running.ChangesTo(b.Settings())
		}
	}
	return nil
}

func checkAgent(_ string, doc *textfile.Document) (string, error) {
	a, err := config.DecodeAgent(doc)
	if err != nil {
		return "", err
	}
	if _, err := config.Load(a.PolicyFile, config.DecodePolicy); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	if a.NRLS.RootHints != "" {
		if _, err := nrls.ReadHints(a.NRLS.RootHints); err != nil {
			return "", err
		}
	}
	return fmt.Sprintf("the configuration of the agent of %s", a.Name), nil
}

func checkNRLS(path string, _ *textfile.Document) (string, error) {
	return "the configuration of a name server", nrls.Check(path)
}

func checkPolicy(_ string, doc *textfile.Document) (string, error) {
	p, err := config.DecodePolicy(doc)
	if err != nil {
		return "", err
	}
	if len(p.Risks) > 0 {
		return fmt.Sprintf("a policy of %s and %s", count(len(p.Profiles), "profile"), count(len(p.Risks), "risk")), nil
	}
	return "a policy of " + count(len(p.Profiles), "profile"), nil
}

func checkProgram(_ string, doc *textfile.Document) (string, error) {
	f, err := order.Decode(doc)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("the program %s, of %s and %s", f.Program.Name, count(len(f.Program.Classes()), "class"), count(len(f.Program.Applets), "applet")), nil
}

func count(n int, noun string) string {
	switch {
	case n == 1:
		return "1 " + noun
	case strings.HasSuffix(noun, "s"):
		return fmt.Sprintf("%d %ses", n, noun)
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
