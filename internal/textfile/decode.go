package textfile

import (
	"encoding"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/token"
)

// Decode fills a struct, whose present values are the defaults. The YAML
// library's own decoder would read the domain 010 as the number 8, and keeps
// neither the order of keys nor their lines.
//
// A field's tag is `yaml:"key"`, and the key is required unless ",omitempty"
// follows. A tag `range:"1 9"` bounds a number or a duration. A slice of
// structs whose first field is tagged `yaml:",key"` is written as a mapping.
func (d *Document) Decode(target any) error {
	d.takeVersion()
	d.value(d.root, reflect.ValueOf(target).Elem(), "the file", lineOf(d.root))
	return d.err
}

func (d *Document) value(node ast.Node, v reflect.Value, what string, line int) {
	d.lines[v.Addr().Interface()] = line
	_, textual := v.Addr().Interface().(encoding.TextUnmarshaler)
	switch t := node.Type(); {
	case d.err != nil:
	case t == ast.AnchorType || t == ast.AliasType || t == ast.TagType:
		d.failAt(line, "%s uses a YAML anchor, alias or tag; write the value out, in quotes if it starts with & * or !", what)
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		d.value(node, v.Elem(), what, line)
	case v.Kind() == reflect.Struct && !textual:
		d.fields(node, v, what, line)
	case v.Kind() == reflect.Map:
		d.table(node, v, what, line)
	case v.Kind() == reflect.Slice && !textual:
		if e := v.Type().Elem(); e.Kind() == reflect.Struct && e.Field(0).Tag.Get("yaml") == ",key" {
			d.entries(node, v, what, line)
		} else {
			d.list(node, v, what, line)
		}
	default:
		if text, ok := scalar(node); !ok {
			d.failAt(line, "%s needs a single value; give one, in quotes if it has brackets", what)
		} else if strings.IndexAny(text, "“”‘’„") == 0 && node.GetToken().Type == token.StringType {
			d.failAt(line, `%s starts with a curly quote; use straight ones, as in "text"`, what)
		} else if err := setText(v, text); err != nil {
			d.failAt(line, "%s: %w", what, err)
		}
	}
}

// scalar returns a value as it was written.
func scalar(node ast.Node) (string, bool) {
	if _, ok := node.(ast.ScalarNode); !ok || node.Type() == ast.LiteralType || isEmpty(node) {
		return "", false
	}
	return node.GetToken().Value, true
}

func isEmpty(node ast.Node) bool { return node.Type() == ast.NullType }

func mapping(node ast.Node) ([]*ast.MappingValueNode, bool) {
	switch node := node.(type) {
	case *ast.MappingNode:
		return node.Values, true
	case *ast.MappingValueNode:
		return []*ast.MappingValueNode{node}, true
	}
	return nil, isEmpty(node)
}

// pairs returns a mapping's pairs, whose keys must differ in more than case.
func (d *Document) pairs(node ast.Node, what string, line int) []*ast.MappingValueNode {
	pairs, ok := mapping(node)
	if !ok {
		d.failAt(line, `%s needs keys and values; write each as "key: value", with a space after the colon`, what)
	}
	seen := map[string]int{}
	for _, p := range pairs {
		key := p.Key.GetToken().Value
		if first, again := seen[strings.ToLower(key)]; again {
			d.failAt(lineOf(p.Key), "duplicate key %.70q, first used on line %d; remove or rename one", key, first)
		}
		seen[strings.ToLower(key)] = lineOf(p.Key)
	}
	return pairs
}

func (d *Document) fields(node ast.Node, v reflect.Value, what string, line int) {
	var keys, required []string
	fields := map[string]reflect.StructField{}
	for _, f := range reflect.VisibleFields(v.Type()) {
		key, option, _ := strings.Cut(f.Tag.Get("yaml"), ",")
		if key == "" || key == "-" {
			continue
		}
		keys, fields[key] = append(keys, key), f
		d.lines[v.FieldByIndex(f.Index).Addr().Interface()] = line
		if option == "" {
			required = append(required, key)
		}
	}
	for _, p := range d.pairs(node, what, line) {
		key := p.Key.GetToken().Value
		f, ok := fields[key]
		if !ok {
			d.failAt(lineOf(p.Key), "unknown key %.70q in %s; %s", key, what, Suggest(key, keys, "the keys are "+strings.Join(keys, ", ")))
			return
		}
		d.value(p.Value, v.FieldByIndex(f.Index), key, lineOf(p.Key))
		d.checkRange(v.FieldByIndex(f.Index), key, f.Tag.Get("range"))
		required = slices.DeleteFunc(required, func(k string) bool { return k == key })
	}
	if len(required) > 0 {
		d.failAt(line, "%s lacks the key %q; add it", what, required[0])
	}
}

func (d *Document) checkRange(field reflect.Value, key, bounds string) {
	from, to, bounded := strings.Cut(bounds, " ")
	if !bounded || d.err != nil {
		return
	}
	v := reflect.Indirect(field)
	low, high := reflect.New(v.Type()).Elem(), reflect.New(v.Type()).Elem()
	if setText(low, from) != nil || setText(high, to) != nil || !within(v, low, high) {
		d.Failf(field.Addr().Interface(), "%s is %v; use %s to %s", key, v, from, to)
	}
}

// within is false for NaN.
func within(v, low, high reflect.Value) bool {
	if v.CanFloat() {
		return v.Float() >= low.Float() && v.Float() <= high.Float()
	}
	return v.Int() >= low.Int() && v.Int() <= high.Int()
}

func (d *Document) table(node ast.Node, v reflect.Value, what string, line int) {
	v.Set(reflect.MakeMap(v.Type()))
	for _, p := range d.pairs(node, what, line) {
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		d.value(p.Key, key, what, lineOf(p.Key))
		d.value(p.Value, value, p.Key.GetToken().Value, lineOf(p.Key))
		v.SetMapIndex(key, value)
	}
}

func (d *Document) entries(node ast.Node, v reflect.Value, what string, line int) {
	pairs := d.pairs(node, what, line)
	v.Set(reflect.MakeSlice(v.Type(), len(pairs), len(pairs)))
	for i, p := range pairs {
		d.value(p.Key, v.Index(i).Field(0), what, lineOf(p.Key))
		d.value(p.Value, v.Index(i), p.Key.GetToken().Value, lineOf(p.Key))
	}
}

func (d *Document) list(node ast.Node, v reflect.Value, what string, line int) {
	var items []ast.Node
	if sequence, ok := node.(*ast.SequenceNode); ok {
		items = sequence.Values
	} else if !isEmpty(node) {
		d.failAt(line, "%s needs a list; write it as [a, b], or start each item with a dash", what)
	}
	v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
	for i, item := range items {
		d.value(item, v.Index(i), what, lineOf(item))
	}
}

func setText(v reflect.Value, text string) error {
	var err error
	var want string
	switch target := v.Addr().Interface().(type) {
	case *netip.Addr:
		*target, err = netip.ParseAddr(text)
		want = "an address, such as fe80::1"
	case *netip.Prefix:
		*target, err = netip.ParsePrefix(text)
		want = "a prefix, such as 3fff:1::/32"
	case encoding.TextUnmarshaler:
		return target.UnmarshalText([]byte(text))
	case *time.Duration:
		*target, err = time.ParseDuration(text)
		want = "a time with its unit, such as 10ms or 5s"
	case *bool:
		*target, err = strconv.ParseBool(text)
		want = "true or false"
	case *int:
		*target, err = strconv.Atoi(text)
		want = "a whole number"
	case *int64:
		*target, err = strconv.ParseInt(text, 10, 64)
		want = "a whole number"
	case *float64:
		*target, err = strconv.ParseFloat(text, 64)
		want = "a number, such as 0.5"
	default:
		v.SetString(text)
	}
	if err != nil {
		return fmt.Errorf("%.70q is not valid; use %s", text, want)
	}
	return nil
}

// ParseEach reads a list that flags have given, as Decode reads one of a file.
func ParseEach[T any, P interface {
	*T
	encoding.TextUnmarshaler
}](texts []string) ([]T, error) {
	values := make([]T, len(texts))
	for i, text := range texts {
		if err := P(&values[i]).UnmarshalText([]byte(text)); err != nil {
			return nil, err
		}
	}
	return values, nil
}
