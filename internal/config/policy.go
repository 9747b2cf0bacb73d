package config

import (
	"fmt"
	"os/user"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/cgroup"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/textfile"
)

const (
	maxProfiles = 64
	maxNames    = 256 // in one match
	// maxCombinations bounds the rules that a packet may have to pass.
	maxCombinations = 1024
)

// Policy is an agent's named profiles, and the risks that it gives domains in place of their own.
type Policy struct {
	Profiles []Profile                  `yaml:"profiles,omitempty"`
	Risks    map[addressing.Domain]Risk `yaml:"risks,omitempty"`
}

// Profile is a rule, and the connections that it is for.
type Profile struct {
	Name        addressing.Domain `yaml:",key"`
	Match       Match             `yaml:"match,omitempty"`
	choice.Rule `yaml:",inline"`
}

// Match selects connections that fit one item of each list that is not empty.
type Match struct {
	Names   []Pattern        `yaml:"names,omitempty"`
	Ports   []exposure.Ports `yaml:"ports,omitempty"`
	Users   []User           `yaml:"users,omitempty"`
	Cgroups []cgroup.Group   `yaml:"cgroups,omitempty"`
}

// ByFlow reports whether the match looks at more than the name.
func (m Match) ByFlow() bool { return len(m.Ports)+len(m.Users)+len(m.Cgroups) > 0 }

// Covers reports whether one of the patterns fits a name.
func (m Match) Covers(name Name) bool {
	return slices.ContainsFunc(m.Names, func(p Pattern) bool { return p.covers(name) })
}

// Pattern is a name, "*.ZONE" for those below a zone, or "*" for all.
type Pattern string

func (p Pattern) covers(name Name) bool {
	ok, _ := path.Match(string(p), string(name))
	return ok
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Pattern) UnmarshalText(text []byte) error {
	if *p = Pattern(text); *p == "*" {
		return nil
	}
	rest, _ := strings.CutPrefix(string(text), "*.")
	name, err := ParseName(rest)
	*p = Pattern(string(text[:len(text)-len(rest)]) + string(name))
	return err
}

// User is a user's ID, written as a name or a number.
type User uint32

// UnmarshalText implements encoding.TextUnmarshaler.
func (u *User) UnmarshalText(text []byte) error {
	number := string(text)
	if account, err := user.Lookup(number); err == nil {
		number = account.Uid
	}
	id, err := strconv.ParseUint(number, 10, 32)
	if *u = User(id); err != nil {
		return fmt.Errorf("%.70q is not a user in /etc/passwd; correct the name, or give the number", text)
	}
	return nil
}

// DecodePolicy checks a policy file.
func DecodePolicy(doc *textfile.Document) (*Policy, error) {
	policy := &Policy{}
	if err := doc.Decode(policy); err != nil {
		return nil, err
	}
	if policy.Profiles == nil && policy.Risks == nil {
		doc.Failf(policy, `the file lacks the key "profiles"; add it`)
	} else if len(policy.Risks) > maxOverrides {
		doc.Failf(&policy.Risks, "there are %d risks; the limit is %d", len(policy.Risks), maxOverrides)
	}
	atMost(doc, &policy.Profiles, "profiles", maxProfiles)
	combinations := 0
	for i := range policy.Profiles {
		p := &policy.Profiles[i]
		if p.Source = "the profile " + string(p.Name); p.Validate() != nil {
			doc.Failf(p, "profile %s: %w", p.Name, p.Validate())
		}
		atMost(doc, &p.Match.Names, "names", maxNames)
		for j, pattern := range p.Match.Names {
			if pattern != "*" && !strings.Contains(string(pattern), ".") {
				doc.Failf(&p.Match.Names[j], "%s would match nothing; give the full name, as in %[1]s.nira.test", pattern)
			}
		}
		if combinations += max(1, len(p.Match.Ports)) * max(1, len(p.Match.Users)) * max(1, len(p.Match.Cgroups)); combinations > maxCombinations {
			doc.Failf(&p.Match, "the matches make more than %d combinations of a port, a user and a cgroup; use ranges, or fewer", maxCombinations)
		}
	}
	return policy, doc.Err()
}
