package profiles

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/token"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/textfile"
)

// This file changes one profile in the policy file. The other lines stay as their
// author wrote them, and no comment is lost.

// Spelled returns the profiles of a valid file, with users and ports as it writes them.
func Spelled(path string, text []byte) (api.Profiles, error) {
	all, _, err := locate(path, text)
	return all, err
}

// layout is where a file has its profiles, in lines from 0.
type layout struct {
	headed bool  // it has the key "profiles"
	starts []int // of each profile
	risks  int   // the line of that key if it follows the profiles, or else 0
}

func locate(path string, text []byte) (all api.Profiles, at layout, err error) {
	if text == nil {
		return api.Profiles{Profiles: []api.Profile{}}, at, nil
	}
	doc, err := textfile.Parse(path, text)
	if err != nil {
		return all, at, err
	} else if err := doc.Decode(&all); err != nil {
		return all, at, err
	}
	for i := range all.Profiles {
		at.starts = append(at.starts, doc.Line(&all.Profiles[i])-1)
	}
	if at.headed = all.Profiles != nil; !at.headed {
		all.Profiles = []api.Profile{}
	} else if all.Risks != nil && doc.Line(&all.Risks) > doc.Line(&all.Profiles) {
		at.risks = doc.Line(&all.Risks) - 1
	}
	if len(all.Risks) == 0 {
		all.Risks = nil
	}
	return all, at, nil
}

// Edit replaces or adds a profile, or with nil removes it.
func (f *File) Edit(name addressing.Domain, profile *api.Profile) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	text, err := textfile.Read(f.Path)
	if errors.Is(err, fs.ErrNotExist) {
		text, err = f.current.Text, nil
	} else if err == nil {
		_, err = f.parse(text)
	}
	if err != nil {
		return fmt.Errorf("the policy file must first be mended by hand: %w", err)
	}
	if text, err = edited(f.Path, text, name, profile); err != nil {
		return err
	} else if _, err := f.parse(text); err != nil {
		return withoutLine(err)
	}
	if err := textfile.Replace(f.Path, text, 0o644); err != nil {
		return fmt.Errorf("the agent cannot write the policy file: %w; let it write to that folder, or edit the file by hand", err)
	}
	return nil
}

// withoutLine leaves out a place in a text that nobody has seen.
func withoutLine(err error) error {
	if located, ok := errors.AsType[*textfile.Error](err); ok {
		return located.Err
	}
	return err
}

func edited(path string, text []byte, name addressing.Domain, profile *api.Profile) ([]byte, error) {
	all, places, err := locate(path, text)
	if err != nil {
		return nil, err
	}
	at, fresh := slices.IndexFunc(all.Profiles, func(p api.Profile) bool { return p.Name.Is(name) }), []api.Profile{}
	if profile != nil {
		fresh = append(fresh, *profile)
	} else if at < 0 {
		return nil, fmt.Errorf("there is no profile %s", name)
	}
	if at < 0 {
		at = len(all.Profiles)
	}
	wanted := slices.Concat(all.Profiles[:at], fresh, all.Profiles[min(at+1, len(all.Profiles)):])
	whole := comments(string(text), "") + renderRisks(all.Risks) + "profiles:\n" + render(wanted, "  ")
	expected, err := Spelled(path, []byte(whole))
	if err != nil {
		return nil, withoutLine(err)
	}
	// Profiles that share lines, as in a flow mapping, cannot be cut apart.
	spliced := []byte(splice(string(text), places, at, fresh))
	if got, err := Spelled(path, spliced); err == nil && reflect.DeepEqual(got, expected) {
		return spliced, nil
	}
	return []byte(whole), nil
}

// splice replaces the lines of one profile, or adds some after the last.
func splice(text string, places layout, at int, fresh []api.Profile) string {
	if !places.headed {
		text += "profiles:\n"
	}
	lines, starts, indent := slices.Collect(strings.Lines(text)), places.starts, "  "
	if len(starts) > 0 {
		first := lines[starts[0]]
		indent = first[:len(first)-len(strings.TrimLeft(first, " "))]
	}
	last := len(lines)
	if places.risks > 0 {
		last = afterValues(lines, 0, places.risks)
	}
	bounds := append(slices.Clone(starts), last, last)
	from, to := bounds[at], bounds[at+1]
	if end := slices.Index(lines, "...\n"); end >= 0 {
		from, to = min(from, end), min(to, end)
	}
	to = afterValues(lines, from, max(from, to))
	kept := comments(strings.Join(lines[from:to], ""), indent)
	if above := strings.TrimSpace(strings.Join(lines[max(0, from-1):from], "")); len(fresh) == 0 && (kept != "" || strings.HasPrefix(above, "#")) {
		kept += indent + "# (That profile has been deleted.)\n\n"
	}
	return strings.Join(slices.Replace(lines, from, to, kept+render(fresh, indent)), "")
}

// afterValues leaves out the comments that end some lines, since they are about what follows.
func afterValues(lines []string, from, to int) int {
	for ; to > from; to-- {
		if line := strings.TrimSpace(lines[to-1]); line != "" && line[0] != '#' {
			break
		}
	}
	return to
}

func renderRisks(risks map[addressing.Domain]config.Risk) (text string) {
	if len(risks) > 0 {
		text = "risks:\n"
	}
	for _, domain := range slices.Sorted(maps.Keys(risks)) {
		text += fmt.Sprintf("  %s: %d\n", flow(string(domain)), risks[domain])
	}
	return text
}

// comments returns those of some YAML, each on a line of its own.
func comments(text, indent string) (lines string) {
	for _, t := range lexer.Tokenize(text) {
		if t.Type == token.CommentType {
			lines += indent + "#" + t.Value + "\n"
		}
	}
	return lines
}

// render writes each key of a profile on one line, as the manual does.
func render(profiles []api.Profile, indent string) (text string) {
	for _, p := range profiles {
		text += indent + flow(string(p.Name)) + ":\n"
		for _, item := range (yaml.MapSlice{
			{Key: "match", Value: p.Match}, {Key: "require", Value: p.Require}, {Key: "prefer", Value: p.Prefer}, {Key: "avoid", Value: p.Avoid},
			{Key: "max_cost", Value: p.MaxCost}, {Key: "verified", Value: p.Verified}, {Key: "gamma", Value: p.Gamma}, {Key: "order", Value: p.Order},
			{Key: "redundant", Value: p.Redundant}, {Key: "sealed", Value: p.Sealed},
		}) {
			if value := flow(item.Value); !slices.Contains([]string{"{}", "[]", "null", "false"}, value) {
				text += fmt.Sprintf("%s  %s: %s\n", indent, item.Key, value)
			}
		}
	}
	return text
}

func flow(value any) string {
	// The library would leave bare some strings that a flow cannot hold.
	word := regexp.MustCompile(`^[A-Za-z][\w./-]*$`)
	quoted := yaml.CustomMarshaler(func(s string) ([]byte, error) {
		if word.MatchString(s) && !strings.EqualFold(s, "null") {
			return []byte(s), nil
		}
		return fmt.Appendf(nil, "%q", s), nil
	})
	text, _ := yaml.MarshalWithOptions(value, yaml.Flow(true), quoted) // what it cannot write fails the reading back
	return strings.TrimSpace(string(text))
}
