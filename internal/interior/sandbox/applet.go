package sandbox

import (
	"context"
	"errors"
	"fmt"
	"math"
	"regexp"
	"unicode/utf8"

	"github.com/tetratelabs/wazero/api"

	"github.com/nira/nira/algorithm"
)

// What one applet may advertise of one subject. Every router of the domain stores it.
const (
	maxProperties = 4
	maxName       = 32 // bytes
	maxText       = 64 // bytes
)

// The types of an advertised value, as in a snapshot.
const (
	tagFalse = iota
	tagTrue
	tagNumber
	tagText
)

var propertyName = regexp.MustCompile(`^[a-z0-9_-]+$`)

// Subject is all that an applet can learn of its router, or of one link.
type Subject struct {
	// Interface is empty for the router.
	Interface string
	Readings  map[string]float64
}

// Applet keeps its memory from one run to the next, until one fails.
type Applet struct{ instance instance }

// Applet returns one that has not yet run.
func (m *Module) Applet() *Applet { return &Applet{instance{Module: m}} }

// Close frees its memory.
func (a *Applet) Close() { a.instance.close() }

// Measure runs the applet once, and returns the properties of each subject. The router must be the first.
func (a *Applet) Measure(ctx context.Context, subjects []Subject) ([]algorithm.Properties, error) {
	r := &run{subjects: subjects, results: make([]algorithm.Properties, len(subjects))}
	for _, link := range subjects[1:] {
		r.input = append(r.input, sized([]byte(link.Interface))...)
	}
	if err := a.instance.call(ctx, "nira_measure", r); err != nil {
		return nil, err
	}
	return r.results, nil
}

// named reads the three arguments with which both of an applet's functions start.
func (r *run) named(memory api.Memory, stack []uint64) (subject uint32, name string) {
	if subject = uint32(stack[0]); int64(subject) >= int64(len(r.subjects)) {
		r.stop(errors.New("it asked for what it may not measure: only an applet measures, and only its own router and links"))
	} else if uint32(stack[2]) > maxName {
		r.stop(fmt.Errorf("it used a name longer than the limit of %d bytes", maxName))
	}
	return subject, string(r.bytes(memory, stack[1], stack[2]))
}

func (r *run) measure(memory api.Memory, stack []uint64) {
	subject, name := r.named(memory, stack)
	value, ok := r.subjects[subject].Readings[name]
	if !ok {
		value = math.NaN()
	}
	stack[0] = api.EncodeF64(value)
}

func (r *run) advertise(memory api.Memory, stack []uint64) {
	subject, name := r.named(memory, stack)
	if !propertyName.MatchString(name) {
		r.stop(fmt.Errorf("it advertised %q; name a property with small letters, digits, hyphens and underscores", name))
	} else if r.results[subject] == nil {
		r.results[subject] = algorithm.Properties{}
	}
	properties, tag, number, text := r.results[subject], uint32(stack[3]), api.DecodeF64(stack[4]), r.bytes(memory, stack[5], stack[6])
	switch {
	case tag == tagFalse || tag == tagTrue:
		properties[name] = tag == tagTrue
	case tag == tagNumber && !math.IsNaN(number) && !math.IsInf(number, 0):
		properties[name] = number
	case tag == tagText && len(text) <= maxText && utf8.Valid(text):
		properties[name] = string(text)
	default:
		r.stop(fmt.Errorf("its value for %s is not valid; give a finite number, a bool, or up to %d bytes of UTF-8", name, maxText))
	}
	if len(properties) > maxProperties {
		r.stop(fmt.Errorf("it advertised more than the limit of %d properties for one router or link", maxProperties))
	}
}
