package compat

import (
	"fmt"
	"go/types"
	"strings"
	"testing"
)

func TestGoNamesAreAsPromised(t *testing.T) {
	m := load(t)
	var lines []string
	for folder, p := range m.ours() {
		if internal(folder) || p.Name == "main" {
			continue
		}
		e := exports{t: t, Package: must(m.Import(p.ImportPath))(t)}
		for _, name := range e.Scope().Names() {
			if object := e.Scope().Lookup(name); object.Exported() {
				e.object(object)
			}
		}
		lines = append(lines, e.lines...)
	}
	Hold(t, "promised/go.txt", lines)
}

// exports has a line for each thing of a package that another program can depend on.
type exports struct {
	*types.Package
	t     *testing.T
	lines []string
}

func (e *exports) add(format string, args ...any) {
	e.lines = append(e.lines, strings.TrimPrefix(e.Path(), modulePath)+"."+fmt.Sprintf(format, args...))
}

func (e *exports) object(object types.Object) {
	switch object := object.(type) {
	case *types.Const:
		e.add("%s const %s = %s", object.Name(), e.spell(object.Type()), object.Val().ExactString())
	case *types.Var:
		e.add("%s var %s", object.Name(), e.spell(object.Type()))
	case *types.Func:
		e.add("%s %s", object.Name(), e.spell(object.Type()))
	case *types.TypeName:
		e.kind(object.Name(), object.Type())
		e.methods(object.Name(), object.Type())
	}
}

func (e *exports) kind(name string, t types.Type) {
	switch under := t.Underlying().(type) {
	case *types.Struct:
		if e.add("%s type struct", name); types.Comparable(t) {
			e.add("%s is comparable", name)
		}
		for field := range under.Fields() {
			if field.Exported() {
				e.add("%s.%s %s %s", name, field.Name(), map[bool]string{false: "field", true: "embedded"}[field.Embedded()], e.spell(field.Type()))
			}
		}
	case *types.Interface:
		// A new method breaks whoever implements it, unless nobody else can.
		count := fmt.Sprint(under.NumMethods(), " methods")
		for method := range under.Methods() {
			if !method.Exported() {
				count = "ours alone"
			}
		}
		e.add("%s type interface, %s", name, count)
	default:
		e.add("%s type %s", name, e.spell(under))
	}
}

// methods lists those of a value for the pointer too, so that a pointer's may become a value's, and not the reverse.
func (e *exports) methods(name string, t types.Type) {
	for receiver, t := range map[string]types.Type{"value": t, "pointer": types.NewPointer(t)} {
		for method := range types.NewMethodSet(t).Methods() {
			if method.Obj().Exported() {
				e.add("%s.%s %s %s", name, method.Obj().Name(), receiver, e.spell(method.Type()))
			}
		}
	}
}

// spell leaves out the names of parameters, on which no caller depends.
func (e *exports) spell(t types.Type) string {
	return types.TypeString(unnamed(t), func(p *types.Package) string {
		if internal(p.Path()) {
			e.t.Errorf("%s exports something with a type of %s, which no other program can import", e.Name(), p.Path())
		}
		return map[bool]string{false: p.Name()}[p == e.Package]
	})
}

func unnamed(t types.Type) types.Type {
	s, ok := t.(*types.Signature)
	if !ok || s.TypeParams() != nil {
		return t
	}
	strip := func(tuple *types.Tuple) *types.Tuple {
		var all []*types.Var
		for v := range tuple.Variables() {
			all = append(all, types.NewParam(0, nil, "", unnamed(v.Type())))
		}
		return types.NewTuple(all...)
	}
	return types.NewSignatureType(nil, nil, nil, strip(s.Params()), strip(s.Results()), s.Variadic())
}
