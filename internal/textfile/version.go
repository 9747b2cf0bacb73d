package textfile

import (
	"slices"
	"strconv"

	"github.com/goccy/go-yaml/ast"

	"github.com/nira/nira/internal/format"
)

// version is that of every YAML file, and what one without the key has.
const version = 1

// takeVersion checks the top-level key that any file may have, and hides it from the decoder. It comes
// first, since a later version's keys would only be called unknown.
func (d *Document) takeVersion() {
	pairs, _ := mapping(d.root)
	at := slices.IndexFunc(pairs, func(p *ast.MappingValueNode) bool { return p.Key.GetToken().Value == "version" })
	if at < 0 {
		return
	}
	text, _ := scalar(pairs[at].Value)
	if given, err := strconv.ParseUint(text, 10, 64); err != nil || given == 0 {
		d.failAt(lineOf(pairs[at].Key), "version is that of the file's format; write %d, or leave it out", version)
	} else if err := format.Check("the file", given, version); err != nil {
		d.failAt(lineOf(pairs[at].Key), "%w", err)
	}
	d.root = ast.Mapping(d.root.GetToken(), false, slices.Delete(slices.Clone(pairs), at, at+1)...)
}
