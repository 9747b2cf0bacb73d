package profiles

import (
	"flag"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/testbed"
)

const written = `# Mine.
profiles:
    calls:   # at work
        match: {ports: [udp/5060]}
        # it is dear
        redundant: true

    # Slow is fine.
    backups: {order: [cost],   match: {users: [root]}}
# The end.
`

func TestAnEditKeepsTheRestOfTheFile(t *testing.T) {
	fresh := func(name addressing.Domain) *api.Profile {
		return &api.Profile{Name: name, Match: api.Match{Names: []string{"*.nira.test"}}, Rule: choice.Rule{MaxCost: new(0)}}
	}
	const body = ":\n      match: {names: [\"*.nira.test\"]}\n      max_cost: 0\n"
	rest := written[strings.Index(written, "\n\n")+1:]
	for _, c := range []struct {
		before  string
		name    addressing.Domain
		profile *api.Profile
		after   string
	}{
		{written, "CALLS", fresh("calls"), "# Mine.\nprofiles:\n    # at work\n    # it is dear\n    calls" + body + rest},
		{written, "calls", nil, "# Mine.\nprofiles:\n    # at work\n    # it is dear\n    # (That profile has been deleted.)\n\n" + rest},
		{written, "new", fresh("new"), written + "    new" + body},
		{"profiles: {a: {redundant: true}, b: {}} # both\n", "b", nil, "# both\nprofiles:\n  a:\n    redundant: true\n"},
		{"profiles:\n  a: {} # A\n...\n", "b", &api.Profile{Name: "b"}, "profiles:\n  a: {} # A\n  b:\n...\n"},
		{"profiles:\n  a:\n", "a", nil, "profiles:\n"},
		{"profiles:\n  a: {}\n\n# Mine.\nrisks: {R2: 10}\n", "a", &api.Profile{Name: "a", Rule: choice.Rule{Gamma: new(0.25)}}, "profiles:\n  a:\n    gamma: 0.25\n\n# Mine.\nrisks: {R2: 10}\n"},
		{"profiles:\n  a: {}\n# Mine.\nrisks: {R2: 10}\n", "b", &api.Profile{Name: "b", Rule: choice.Rule{Gamma: new(0.0)}}, "profiles:\n  a: {}\n  b:\n    gamma: 0.0\n# Mine.\nrisks: {R2: 10}\n"},
		{"risks: {R2: 10} # Mine.\n", "a", &api.Profile{Name: "a"}, "risks: {R2: 10} # Mine.\nprofiles:\n  a:\n"},
		{"{profiles: {a: {}, b: {}}, risks: {R2: 10, 010: 0}}\n", "a", nil, "risks:\n  \"010\": 0\n  R2: 10\nprofiles:\n  b:\n"},
	} {
		folder := t.TempDir()
		f, target := &File{Path: filepath.Join(folder, "link")}, filepath.Join(folder, "policy.yaml")
		testbed.Write(t, target, c.before)
		if err := os.Symlink(target, f.Path); err != nil {
			t.Fatal(err)
		} else if err := f.Edit(c.name, c.profile); err != nil {
			t.Fatal(err)
		}
		if info, _ := os.Stat(target); info.Mode() != 0o600 {
			t.Errorf("the mode became %s", info.Mode())
		}
		if text, _ := os.ReadFile(target); string(text) != c.after {
			t.Errorf("got:\n%s\nwant:\n%s", text, c.after)
		}
	}
}

func TestARefusedEditChangesNothing(t *testing.T) {
	for before, want := range map[string]string{written: "tcp/22", "profiles:\n  a: {avoyd: 1}\n": "mended by hand"} {
		f := &File{Path: filepath.Join(t.TempDir(), "policy.yaml")}
		testbed.Write(t, f.Path, before)
		err := f.Edit("calls", &api.Profile{Name: "calls", Match: api.Match{Ports: []string{"http"}}})
		if text, _ := os.ReadFile(f.Path); err == nil || !strings.Contains(err.Error(), want) || string(text) != before {
			t.Errorf("got %v, and:\n%s", err, text)
		}
	}
}

func TestNoValueChangesItsMeaningInTheFile(t *testing.T) {
	words := rapid.SliceOfN(rapid.OneOf(rapid.StringMatching(`[\]\[{},:#*&"'\\\n a1-]{1,6}`), rapid.SampledFrom([]string{"null", "~", "true", "010"})), 1, 3)
	names := rapid.SampledFrom(addressing.Path{"calls", "null", "010", "1e3", "no"})
	_ = flag.Set("rapid.seed", "6472")
	rapid.Check(t, func(t *rapid.T) {
		p := api.Profile{Name: names.Draw(t, "name"), Match: api.Match{Cgroups: words.Draw(t, "groups")}}
		p.Avoid = choice.Terms{Domains: addressing.Path{names.Draw(t, "domain")}, Tags: words.Draw(t, "tags")}
		text, err := edited("policy", []byte(written), p.Name, &p)
		all, _ := Spelled("policy", text)
		if err != nil || !slices.ContainsFunc(all.Profiles, func(got api.Profile) bool { return reflect.DeepEqual(got, p) }) {
			t.Fatalf("%v: %+v became:\n%s", err, p, text)
		}
	})
}
