package order

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
)

// Order is the body of the operator's signed configuration. It is whole, so a router needs only the latest.
// A nil program is none: all traffic takes the shortest path.
type Order struct {
	Running *Program `json:"running,omitempty"`
	// Changes counts those of Running, so that routers can tell a return to a program from its earlier run.
	Changes uint64 `json:"changes,omitempty"`
	// Previous is what a roll-back returns to.
	Previous *Program `json:"previous,omitempty"`
	// Next is loaded, and with Advertised, its applets run and its tables are reported.
	Next       *Program `json:"next,omitempty"`
	Advertised bool     `json:"advertised,omitempty"`
}

var hash = regexp.MustCompile(`^[0-9a-f]{64}$`)

// Parse reads and checks a body. An empty one is the order before any.
func Parse(body []byte) (o Order, err error) {
	if len(body) == 0 {
		return o, nil
	} else if err = json.Unmarshal(body, &o); err == nil {
		for _, p := range o.programs() {
			p.check(func(_ any, format string, args ...any) { err = cmp.Or(err, fmt.Errorf(format, args...)) })
		}
	}
	if err == nil && slices.ContainsFunc(o.Modules(), func(h string) bool { return !hash.MatchString(h) }) {
		err = errors.New("a module is not named by its hash")
	}
	if err != nil {
		return Order{}, fmt.Errorf("the operator's order is not valid: %w", err)
	}
	return o, nil
}

// Encode returns what Parse reads.
func (o Order) Encode() []byte {
	body, _ := json.Marshal(o) // has nothing that could fail
	return body
}

func (o Order) programs() []*Program {
	return slices.DeleteFunc([]*Program{o.Running, o.Next, o.Previous}, func(p *Program) bool { return p == nil })
}

// Modules returns the hashes of all that routers must keep.
func (o Order) Modules() (all []string) {
	for _, p := range o.programs() {
		for _, h := range p.modules() {
			all = append(all, *h)
		}
	}
	return all
}

// Load stages a program, in place of any that is staged.
func (o Order) Load(p *Program) (Order, error) {
	if p.Digest() == o.Running.Digest() {
		return o, fmt.Errorf("%s is running already; change the file first", p.Name)
	}
	o.Next, o.Advertised = p, false
	return o, nil
}

// ErrNotLoaded and ErrNotAdvertised are of a stage that has been skipped.
var (
	ErrNotLoaded     = errors.New(`no program is staged; start with "nira interior load FILE"`)
	ErrNotAdvertised = errors.New(`the staged program is only loaded; go on with "nira interior advertise"`)
)

// Advertise takes the staged program to its second stage.
func (o Order) Advertise() (Order, error) {
	if o.Next == nil {
		return o, ErrNotLoaded
	}
	o.Advertised = true
	return o, nil
}

// Run makes the staged program the one that carries traffic.
func (o Order) Run() (Order, error) {
	if o.Next == nil {
		return o, ErrNotLoaded
	}
	return Order{Running: o.Next, Changes: o.Changes + 1, Previous: o.Running}, nil
}

// RollBack returns to the program that ran before, and from there to none. What is staged stays.
func (o Order) RollBack() (Order, error) {
	if o.Running == nil {
		return o, errors.New(`no program is running; "nira interior unload" drops one that is staged`)
	}
	o.Running, o.Previous, o.Changes = o.Previous, nil, o.Changes+1
	if o.Next.Digest() == o.Running.Digest() {
		o.Next, o.Advertised = nil, false
	}
	return o, nil
}

// Unload drops the staged program.
func (o Order) Unload() (Order, error) {
	if o.Next == nil {
		return o, errors.New(`no program is staged; "nira interior rollback" stops the one that runs`)
	}
	o.Next, o.Advertised = nil, false
	return o, nil
}
