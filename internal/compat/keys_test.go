package compat

import (
	"cmp"
	"go/ast"
	"go/parser"
	"go/types"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
)

func TestConfigurationKeysAreAsPromised(t *testing.T) {
	m := load(t)
	var lines []string
	for file, name := range map[string]string{
		"agent": "config.Agent", "border": "config.Border", "nrls": "config.NRLS", "policy": "config.Policy",
		"topology": "topology.Topology", "program": "interior/program/order.Program",
	} {
		folder, name, _ := strings.Cut(name, ".")
		object := must(m.Import(modulePath + "internal/" + folder))(t).Scope().Lookup(name)
		if object == nil {
			t.Fatalf("internal/%s has no %s; name the type that a %s file is read into", folder, name, file)
		}
		lines = append(lines, keysOf("yaml", file+" ", object.Type(), nil)...)
	}
	Hold(t, "promised/configuration.txt", lines)
}

// The keys are those of each type that a command shows, and of each answer or body of the API.
func TestJSONKeysAreAsPromised(t *testing.T) {
	m := load(t)
	roots, lines := shown(t, m)
	api := must(m.Import(modulePath + "internal/api"))(t).Scope()
	var all []types.Type
	nested := map[string]bool{}
	for _, name := range api.Names() {
		if s, ok := api.Lookup(name).Type().Underlying().(*types.Struct); ok && api.Lookup(name).Exported() && strings.Contains(s.String(), `json:\"`) {
			all = append(all, api.Lookup(name).Type())
			for field := range s.Fields() {
				inner, _ := element(field.Type())
				nested[inner.String()] = true
			}
		}
	}
	for _, root := range append(roots, slices.DeleteFunc(all, func(t types.Type) bool { return nested[t.String()] })...) {
		root, _ = element(root)
		lines = append(lines, keysOf("json", types.TypeString(root, (*types.Package).Name)+" ", root, nil)...)
	}
	Hold(t, "promised/json.txt", lines)
}

// shown returns the types that cmd/nira gives to its function show, which is how a command prints JSON.
// Some give a map that is written on the spot, and for those it returns the keys.
func shown(t *testing.T, m module) (all []types.Type, keys []string) {
	command := m.ours()["cmd/nira"]
	var files []*ast.File
	for _, name := range command.GoFiles {
		files = append(files, must(parser.ParseFile(m.files, filepath.Join(command.Dir, name), nil, 0))(t))
	}
	info := &types.Info{Types: map[ast.Expr]types.TypeAndValue{}}
	must((&types.Config{Importer: m}).Check("main", m.files, files, info))(t)
	for expression := range info.Types {
		call, ok := expression.(*ast.CallExpr)
		if !ok || types.ExprString(call.Fun) != "show" {
			continue
		}
		all = append(all, info.TypeOf(call.Args[1]))
		if _, loose := info.TypeOf(call.Args[1]).(*types.Map); !loose {
			continue
		} else if literal, ok := call.Args[1].(*ast.CompositeLit); !ok {
			t.Errorf("%s shows a map whose keys no list can hold; use a struct", m.files.Position(call.Pos()))
		} else {
			for _, pair := range literal.Elts {
				keys = append(keys, "main "+strings.Trim(types.ExprString(pair.(*ast.KeyValueExpr).Key), `"`))
			}
		}
	}
	return all, keys
}

// element returns what is inside any pointers, lists and maps, and how a path marks those.
func element(t types.Type) (_ types.Type, marks string) {
	for !textual(t) {
		switch under := t.Underlying().(type) {
		case *types.Pointer:
			t = under.Elem()
		case *types.Slice:
			t, marks = under.Elem(), marks+"[]"
		case *types.Array:
			t, marks = under.Elem(), marks+"[]"
		case *types.Map:
			t, marks = under.Elem(), marks+"{}"
		default:
			return t, marks
		}
	}
	return t, marks
}

func textual(t types.Type) bool {
	methods := types.NewMethodSet(types.NewPointer(t))
	return methods.Lookup(nil, "MarshalText") != nil || methods.Lookup(nil, "UnmarshalText") != nil
}

// keysOf returns the path of each key below a type. Within stops at a type that contains itself.
func keysOf(tag, path string, t types.Type, within []types.Type) (paths []string) {
	s, ok := t.Underlying().(*types.Struct)
	if !ok || textual(t) || slices.Contains(within, t) {
		return nil
	}
	for i := range s.NumFields() {
		field := s.Field(i)
		key, _, _ := strings.Cut(reflect.StructTag(s.Tag(i)).Get(tag), ",")
		inner, marks := element(field.Type())
		switch {
		case key == "" && field.Embedded():
			paths = append(paths, keysOf(tag, path, inner, append(within, t))...)
		case key == "-" || !field.Exported() || key == "" && tag == "yaml":
		default:
			key = path + cmp.Or(key, field.Name()) + marks
			paths = append(append(paths, key), keysOf(tag, key+".", inner, append(within, t))...)
		}
	}
	return paths
}
