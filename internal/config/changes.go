package config

import (
	"fmt"
	"maps"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/nira/nira/internal/keys"
)

// Settings is a border's configuration as text, by keys such as "neighbours.n1.cost".
type Settings map[string]string

// Settings leaves out what is empty, and has the public half of the key.
func (b *Border) Settings() Settings {
	s := Settings{}
	s.add("", reflect.ValueOf(*b))
	delete(s, "key_file")
	s["data"], _ = filepath.Abs(b.Data) // or it stays empty
	s["socket"], _ = filepath.Abs(b.Socket)
	s["key"] = keys.PublicOf(b.Key).String()
	if b.RouteServer != nil && b.RouteServer.NRLS != nil && b.RouteServer.NRLS.Anchors != nil { // a file may change under its name
		s["route_server.nrls.trust_anchor"] = strings.Join(strings.Fields(fmt.Sprint(b.RouteServer.NRLS.Anchors)), " ")
	}
	// These files may change under the same names.
	if b.NRLS != nil {
		s["nrls.key_file"] = b.NRLS.fingerprint()
	}
	if b.Trust.Roots != nil {
		s["trust.roots"] = b.Trust.Roots.String()
	}
	if b.Trust.Signer != nil {
		s["trust.certificate"] = b.Trust.Signer.String()
	}
	if b.Interior != nil && b.Interior.Signer != nil {
		s["interior.certificate"] = b.Interior.Signer.Certificate.Serial
	}
	return s
}

func (s Settings) add(key string, v reflect.Value) {
	_, prints := v.Interface().(fmt.Stringer)
	switch {
	case v.IsZero() || v.Kind() == reflect.Slice && v.Len() == 0:
	case v.Kind() == reflect.Struct && !prints || v.Kind() == reflect.Pointer && v.Elem().Kind() == reflect.Struct && !prints:
		v = reflect.Indirect(v)
		for _, field := range reflect.VisibleFields(v.Type()) {
			if name, _, _ := strings.Cut(field.Tag.Get("yaml"), ","); name != "" && name != "-" {
				s.add(strings.TrimPrefix(key+"."+name, "."), v.FieldByIndex(field.Index))
			}
		}
	case (strings.HasSuffix(key, "neighbours") || key == "interior.interfaces") && v.Kind() == reflect.Slice:
		for _, n := range v.Seq2() {
			s.add(key+"."+strings.ToLower(n.FieldByName("Name").String()), n)
		}
	case strings.HasPrefix(key, "access.") && v.Kind() == reflect.Slice:
		s[key] = describeItems(v)
	default:
		s[key] = fmt.Sprint(reflect.Indirect(v).Interface())
	}
}

// describeItems writes a list of structs much as its file does.
func describeItems(list reflect.Value) string {
	var items []string
	for _, item := range list.Seq2() {
		var pairs []string
		given := Settings{}
		given.add("", item)
		for _, key := range slices.Sorted(maps.Keys(given)) {
			pairs = append(pairs, key+": "+given[key])
		}
		items = append(items, "{"+strings.Join(pairs, ", ")+"}")
	}
	return "[" + strings.Join(items, ", ") + "]"
}

// describeNamed writes each struct of a list as its Name, and then its other keys in braces.
func describeNamed[T any](list []T) string {
	var items []string
	for _, item := range reflect.ValueOf(list).Seq2() {
		given := Settings{}
		given.add("", item)
		delete(given, "name")
		pairs := strings.TrimSuffix(strings.TrimPrefix(fmt.Sprint(map[string]string(given)), "map["), "]")
		items = append(items, item.FieldByName("Name").String()+" {"+pairs+"}")
	}
	return strings.Join(items, ", ")
}

// Change is a difference between two configurations. For a whole neighbour, From or To is its name.
type Change struct {
	Key  string `json:"key"`
	From string `json:"from,omitempty"`
	To   string `json:"to,omitempty"`
	// Restart means that a reload cannot make it.
	Restart bool `json:"needs_restart,omitempty"`
	// Effect says what customers would notice, if they would.
	Effect string `json:"effect,omitempty"`
}

// ChangesTo lists what differs.
func (s Settings) ChangesTo(next Settings) []Change {
	all, changes := maps.Clone(s), []Change{}
	maps.Copy(all, next)
	for _, key := range slices.Sorted(maps.Keys(all)) {
		c, dot := Change{Key: key, From: s[key], To: next[key]}, max(0, strings.LastIndex(key, "."))
		name := key[:dot] + ".name"
		if whole := (s[name] == "") != (next[name] == ""); c.From == c.To || whole && key != name {
			continue
		} else if whole {
			c.Key = key[:dot]
		}
		c.Restart = slices.Contains([]string{"domain", "key", "data", "socket", "lan", "slot_bits", "monitor"}, key) ||
			strings.HasPrefix(key, "interior.") && !strings.HasSuffix(key, ".properties")
		switch {
		case key == "slot_bits", key == "core.prefix" && c.From != "" && s["core.leaving"] == "":
			c.Effect = "every customer is renumbered at once, with no grace"
		case strings.HasPrefix(key, "neighbours.") && strings.HasSuffix(key, ".slot") && c.To != "":
			c.Effect = "unless that is its slot already, the customer is renumbered at once, with no grace"
		case key == "tunnels.port":
			c.Effect = "tunnels and invitations that dial the old port stop working"
		case strings.HasPrefix(key, "neighbours.") && strings.HasSuffix(key, ".relationship"):
			c.Effect = "the old contract's prefixes stop at once"
		case strings.HasPrefix(key, "neighbours.") && c.To == "" && key == name:
			c.Effect = "its prefixes are withdrawn, and work until the grace period ends"
		}
		changes = append(changes, c)
	}
	return changes
}
