// Package order is what an operator asks of a domain's routers: a program, as its file has it,
// and the signed order that says which to run and which to prepare.
package order

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"slices"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/interior/linkstate"
)

// The limits of a program. Each class has a table in the kernel, and one in every router's report.
const (
	MaxClasses    = 8
	MaxApplets    = 2   // so those of two programs never pass what a router may advertise
	maxFilters    = 256 // once each class's are combined with its instance's
	maxParameters = 16
	leastPeriod   = time.Second
)

// Weight is the built-in algorithm's one parameter: the property whose sum it makes least.
const Weight = "weight"

// Program says how each class of traffic is routed, and what the routers measure.
type Program struct {
	Name      addressing.Domain `yaml:"program" json:"name"`
	Instances []Instance        `yaml:"instances,omitempty" json:"instances,omitempty"`
	Applets   []Applet          `yaml:"applets,omitempty" json:"applets,omitempty"`
}

// Instance has traffic that no other has. What none of its classes matches takes the shortest path.
type Instance struct {
	Name    addressing.Domain `yaml:",key" json:"name"`
	Traffic []Filter          `yaml:"traffic,omitempty" json:"traffic,omitempty"`
	Classes []Class           `yaml:"classes" json:"classes"`
}

// Class is traffic with a table of its own.
type Class struct {
	Name  addressing.Domain `yaml:",key" json:"name"`
	Match []Filter          `yaml:"match,omitempty" json:"match,omitempty"`
	// Module is a path in the file, and a Hash once that is read. It is empty for the built-in algorithm.
	Module     string            `yaml:"module,omitempty" json:"module,omitempty"`
	Parameters config.Properties `yaml:"parameters,omitempty" json:"parameters,omitempty"`
}

// Applet measures properties. Its Module is as a Class's.
type Applet struct {
	Name   addressing.Domain `yaml:",key" json:"name"`
	Module string            `yaml:"module" json:"module"`
	Period time.Duration     `yaml:"period" json:"period" range:"1s 24h"`
}

// Hash names a signed module.
func Hash(signed []byte) string {
	sum := sha256.Sum256(signed)
	return hex.EncodeToString(sum[:])
}

// Digest tells programs apart, whatever their names. That of nil is empty.
func (p *Program) Digest() string {
	if p == nil {
		return ""
	}
	text, _ := json.Marshal(p) // has nothing that could fail
	return Hash(text)[:32]
}

// Classes returns them in the order in which they are tried, each confined to its instance's traffic.
func (p *Program) Classes() (all []Class) {
	for _, instance := range p.Instances {
		for _, c := range instance.Classes {
			c.Match = common(instance.Traffic, c.Match)
			all = append(all, c)
		}
	}
	return all
}

// modules returns each field that names one.
func (p *Program) modules() (all []*string) {
	for _, instance := range p.Instances {
		for i := range instance.Classes {
			if instance.Classes[i].Module != "" {
				all = append(all, &instance.Classes[i].Module)
			}
		}
	}
	for i := range p.Applets {
		all = append(all, &p.Applets[i].Module)
	}
	return all
}

// failer records a mistake at a field.
type failer func(field any, format string, args ...any)

func (p *Program) check(fail failer) {
	classes, filters, names := 0, 0, map[addressing.Domain]bool{}
	name := func(n *addressing.Domain) {
		if names[n.Fold()] {
			fail(n, "%s is the name of another class or applet; rename one", *n)
		}
		names[n.Fold()] = true
	}
	for i := range p.Instances {
		instance := &p.Instances[i]
		if len(instance.Classes) == 0 {
			fail(&instance.Classes, "the instance %s has no class; add one", instance.Name)
		}
		for j := range instance.Classes {
			c := &instance.Classes[j]
			classes, filters = classes+1, filters+max(1, len(instance.Traffic))*max(1, len(c.Match))
			if classes > MaxClasses || filters > maxFilters {
				fail(&c.Name, "this passes the limit of %d classes, or of %d filters, where each of a class counts once for each of its instance; use fewer", MaxClasses, maxFilters)
				return
			}
			name(&c.Name)
			c.check(instance, fail)
		}
		if j := slices.IndexFunc(p.Instances[:i], func(other Instance) bool { return len(common(other.Traffic, instance.Traffic)) > 0 }); j >= 0 {
			fail(&instance.Traffic, "the instances %s and %s both have the packets with %s; narrow the traffic of one", p.Instances[j].Name, instance.Name, common(p.Instances[j].Traffic, instance.Traffic)[0])
		}
	}
	if len(p.Applets) > MaxApplets {
		fail(&p.Applets, "there are %d applets; the limit is %d", len(p.Applets), MaxApplets)
	}
	for i := range p.Applets {
		if name(&p.Applets[i].Name); p.Applets[i].Period < leastPeriod {
			fail(&p.Applets[i].Period, "the period is too short; use %v or more", leastPeriod)
		}
	}
}

func (c *Class) check(instance *Instance, fail failer) {
	checkFilters(instance.Traffic, fail)
	checkFilters(c.Match, fail)
	if len(common(instance.Traffic, c.Match)) == 0 {
		fail(&c.Match, "the class %s matches none of the traffic of the instance %s; widen one", c.Name, instance.Name)
	}
	if len(c.Parameters) > maxParameters {
		fail(&c.Parameters, "there are %d parameters; the limit is %d", len(c.Parameters), maxParameters)
	} else if err := linkstate.CheckProperties(c.Parameters.Typed()); err != nil {
		fail(&c.Parameters, "%w", err)
	} else if _, weighted := c.Parameters[Weight]; c.Module == "" && len(c.Parameters) > 0 && (len(c.Parameters) > 1 || !weighted) {
		fail(&c.Parameters, "the built-in algorithm takes only the parameter %s; remove the others, or name a module", Weight)
	}
}
