package algorithm

import (
	"encoding/binary"
	"errors"
	"maps"
	"math"
	"slices"
)

const version = 1

// The tag before a property's value.
const (
	tagFalse = iota
	tagTrue
	tagNumber
	tagText
)

// MarshalBinary returns the snapshot as a module is given it. Equal snapshots give equal bytes.
func (s *Snapshot) MarshalBinary() ([]byte, error) {
	places := map[string]int{}
	note := func(p Properties) {
		for name := range p {
			places[name] = 0
		}
	}
	note(s.Parameters)
	for _, n := range s.Nodes {
		note(n.Properties)
	}
	for _, l := range s.Links {
		note(l.Properties)
	}
	w := writer{data: []byte{version}, places: places}
	w.number(len(places))
	for i, name := range slices.Sorted(maps.Keys(places)) {
		places[name] = i
		w.text(name)
	}
	w.properties(s.Parameters)
	w.number(len(s.Nodes))
	for _, n := range s.Nodes {
		w.text(n.Name)
		w.flag(n.Network)
		w.properties(n.Properties)
	}
	w.number(s.Self)
	w.number(len(s.Links))
	for _, l := range s.Links {
		w.number(l.From)
		w.number(l.To)
		w.properties(l.Properties)
	}
	return w.data, w.err
}

type writer struct {
	data   []byte
	places map[string]int
	sorted []string // kept only for its room
	err    error
}

func (w *writer) number(n int) { w.data = binary.AppendUvarint(w.data, uint64(n)) }

func (w *writer) text(s string) {
	w.number(len(s))
	w.data = append(w.data, s...)
}

func (w *writer) flag(set bool) {
	if set {
		w.number(tagTrue)
	} else {
		w.number(tagFalse)
	}
}

func (w *writer) properties(p Properties) {
	w.number(len(p))
	w.sorted = slices.AppendSeq(w.sorted[:0], maps.Keys(p))
	slices.Sort(w.sorted)
	for _, name := range w.sorted {
		w.number(w.places[name])
		switch value := p[name].(type) {
		case bool:
			w.flag(value)
		case float64:
			w.data = binary.LittleEndian.AppendUint64(append(w.data, tagNumber), math.Float64bits(value))
		case string:
			w.number(tagText)
			w.text(value)
		default:
			w.err = errors.New("the property " + name + " is not a float64, a bool or a string")
		}
	}
}

// UnmarshalBinary reads what MarshalBinary has written.
func (s *Snapshot) UnmarshalBinary(data []byte) error {
	if len(data) == 0 || data[0] != version {
		return errors.New("the snapshot is of another version; build the module with the router's release of nira")
	}
	r := reader{data: data[1:]}
	r.names = make([]string, r.count())
	for i := range r.names {
		r.names[i] = r.text()
	}
	*s = Snapshot{Parameters: r.properties(), Nodes: make([]Node, r.count())}
	for i := range s.Nodes {
		s.Nodes[i] = Node{r.text(), r.below(tagTrue+1) == tagTrue, r.properties()}
	}
	s.Self = r.below(len(s.Nodes))
	s.Links = make([]Link, r.count())
	for i := range s.Links {
		s.Links[i] = Link{r.below(len(s.Nodes)), r.below(len(s.Nodes)), r.properties()}
		r.damaged = r.damaged || i > 0 && s.Links[i].From < s.Links[i-1].From
	}
	if r.damaged || len(r.data) > 0 {
		return errors.New("the snapshot is damaged")
	}
	return nil
}

// reader returns zeros once it has found damage.
type reader struct {
	data    []byte
	names   []string
	damaged bool
}

func (r *reader) below(limit int) int {
	n, size := binary.Uvarint(r.data)
	if r.damaged = r.damaged || size <= 0 || n >= uint64(limit); r.damaged {
		return 0
	}
	r.data = r.data[size:]
	return int(n)
}

// count is of things that each take a byte at least, so it bounds what is allocated.
func (r *reader) count() int { return r.below(len(r.data)) }

func (r *reader) take(size int) []byte {
	if r.damaged = r.damaged || size > len(r.data); r.damaged {
		return make([]byte, size)
	}
	taken := r.data[:size]
	r.data = r.data[size:]
	return taken
}

func (r *reader) text() string { return string(r.take(r.count())) }

func (r *reader) properties() Properties {
	count := r.count()
	if count == 0 {
		return nil
	}
	p := make(Properties, count)
	for range count {
		place, tag := r.below(len(r.names)), r.below(tagText+1)
		switch {
		case r.damaged:
			return nil
		case tag == tagNumber:
			p[r.names[place]] = math.Float64frombits(binary.LittleEndian.Uint64(r.take(8)))
		case tag == tagText:
			p[r.names[place]] = r.text()
		default:
			p[r.names[place]] = tag == tagTrue
		}
	}
	return p
}
