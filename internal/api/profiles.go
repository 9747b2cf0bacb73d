package api

import (
	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/config"
)

// Profiles is the policy in force, as its file spells it.
type Profiles struct {
	Profiles []Profile `json:"profiles" yaml:"profiles,omitempty"`
	// Risks take the place of those that the domains declare.
	Risks map[addressing.Domain]config.Risk `json:"risks,omitempty" yaml:"risks,omitempty"`
}

// Profile is a rule, and the connections that it is for.
type Profile struct {
	Name        addressing.Domain `json:"name" yaml:",key"`
	Match       Match             `json:"match,omitzero" yaml:"match,omitempty"`
	choice.Rule `yaml:",inline"`
}

// Match selects connections.
type Match struct {
	Names   []string `json:"names,omitempty" yaml:"names,omitempty"`
	Ports   []string `json:"ports,omitempty" yaml:"ports,omitempty"`
	Users   []string `json:"users,omitempty" yaml:"users,omitempty"`
	Cgroups []string `json:"cgroups,omitempty" yaml:"cgroups,omitempty"`
}
