package compat

import (
	"go/ast"
	"go/parser"
	"go/types"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// top returns the top-level folder that a package of ours is in, or "" for any other.
func top(path string) string {
	folder, ours := strings.CutPrefix(path, modulePath)
	first, _, _ := strings.Cut(folder, "/")
	return map[bool]string{true: first}[ours]
}

// reach returns the packages of ours that one needs, itself among them.
func (m module) reach(path string) []string {
	all := []string{path}
	for i := 0; i < len(all); i++ {
		for _, next := range m.packages[all[i]].Imports {
			if top(next) != "" && !slices.Contains(all, next) {
				all = append(all, next)
			}
		}
	}
	return all
}

func TestEachFolderImportsOnlyWhatItMay(t *testing.T) {
	const every = "addressing algorithm tipp forwarder border nrls hostagent web internal"
	// A folder's own internal packages share its row.
	may := map[string]string{
		"addressing": "",
		"algorithm":  "",
		"tipp":       "internal addressing",
		"forwarder":  "internal addressing",
		"border":     "internal addressing tipp forwarder nrls",
		"nrls":       "internal addressing",
		"hostagent":  "internal addressing tipp nrls",
		"web":        "internal addressing",
		"cmd":        every,
		"internal":   every,
		// An example must build outside this module.
		"examples": strings.TrimSuffix(every, " internal"),
	}
	m := load(t)
	for folder, p := range m.ours() {
		own := top(p.ImportPath)
		allowed, known := may[own]
		if !known {
			t.Errorf("%s is in a new top-level folder; give that a row here and in docs/architecture.md, or move it to internal", folder)
			continue
		}
		for _, path := range p.Imports {
			if theirs := top(path); allowed == "" && !m.packages[path].Standard {
				t.Errorf("%s imports %s, and may use only the standard library", folder, path)
			} else if theirs != "" && theirs != own && !slices.Contains(strings.Fields(allowed), theirs) {
				t.Errorf("%s imports %s; of our folders it may use only: %s", folder, path, allowed)
			}
		}
	}
}

// The root's internal packages may import anything, so a rule could be passed by through one of them.
func TestNoDaemonIsReachedByWayOfAnotherPackage(t *testing.T) {
	m := load(t)
	for folder, barred := range map[string]string{
		"tipp": "border hostagent nrls forwarder", "forwarder": "border hostagent nrls tipp", "web": "border hostagent nrls",
		"nrls": "border hostagent forwarder", "border": "hostagent", "hostagent": "border forwarder",
	} {
		for _, path := range m.reach(modulePath + folder) {
			for _, next := range m.packages[path].Imports {
				if slices.Contains(strings.Fields(barred), top(next)) && top(next) != top(path) {
					t.Errorf("%s reaches %s through %s", folder, next, path)
				} else if next == "os/exec" || next == "testing" {
					t.Errorf("%s imports %s through %s; a daemon runs no other program, and has no test's code", folder, next, path)
				}
			}
		}
	}
}

func TestStateMachinesDoNoIOAndReadNoClock(t *testing.T) {
	machines := strings.Fields(`addressing algorithm forwarder tipp internal/speaker internal/speaker/selection
		internal/choice internal/delivery internal/exposure internal/damping internal/deadline internal/format internal/recent
		internal/interior/advert internal/interior/discovery internal/interior/flood internal/interior/linkstate internal/interior/node`)
	// These can read files or sockets too, but a machine takes only values and sums from them.
	values := strings.Fields("internal/identity internal/keys internal/trust internal/valley")
	inert := regexp.MustCompile(`^(bytes|cmp|container/.*|crypto/.*|encoding(/.*)?|errors|fmt|hash/.*|io|iter|maps|math(/.*)?|net/netip|reflect|regexp|slices|sort|strconv|strings|sync|time|unicode(/.*)?` +
		`|github.com/fxamacker/cbor/v2|github.com/gaissmai/bart|golang.org/x/time/rate)$`)
	outward := regexp.MustCompile(`^(time\.(Now|Since|Until|Sleep|After|AfterFunc|Tick|NewTimer|NewTicker)|fmt\.Print.*)$`)
	m := load(t)
	for _, folder := range machines {
		p, found := m.ours()[folder]
		if !found {
			t.Errorf("there is no package %s; give its new name here", folder)
		}
		for _, path := range p.Imports {
			if !inert.MatchString(path) && !slices.Contains(slices.Concat(machines, values), strings.TrimPrefix(path, modulePath)) {
				t.Errorf("%s imports %s, which may do I/O; leave that to the daemon", folder, path)
			}
		}
		for _, name := range p.GoFiles {
			// A session is the wrapper: it turns deadlines into the durations of the wire as it reads and writes.
			if folder+"/"+name == "tipp/session.go" {
				continue
			}
			for node := range ast.Preorder(must(parser.ParseFile(m.files, filepath.Join(p.Dir, name), nil, 0))(t)) {
				if selector, ok := node.(*ast.SelectorExpr); ok && outward.MatchString(types.ExprString(selector)) {
					t.Errorf("%s uses %s; take the time as an argument, and return what is to be done", m.files.Position(node.Pos()), types.ExprString(selector))
				}
			}
		}
	}
}
