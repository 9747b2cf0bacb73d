package textfile

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"
)

// ErrEmpty is the mistake of a file that has only blank lines and comments.
var ErrEmpty = errors.New("the file is empty; start from one in the manual")

// Limits that keep the parser's time and stack small.
const (
	maxLine  = 64 << 10 // bytes
	maxDepth = 32       // brackets, or dashes on one line
)

// Document is a YAML file. Once decoded, it knows the line of every value.
type Document struct {
	name  string
	root  ast.Node
	lines map[any]int // by pointer to the decoded value
	err   error
}

// Load reads and parses a YAML file.
func Load(path string) (*Document, error) {
	text, err := Read(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, text)
}

// Parse parses normalized text.
func Parse(name string, text []byte) (*Document, error) {
	// Text that is pasted from a web page has no-break spaces, which look like any other.
	lines := strings.Split(strings.ReplaceAll(string(text), "\u00a0", " "), "\n")
	for i, line := range lines {
		switch content := strings.TrimLeft(line, " \t"); {
		case len(line) > maxLine:
			return nil, &Error{name, i + 1, fmt.Errorf("the line is longer than the limit of %d KiB; break it", maxLine>>10)}
		case content == "" || content[0] == '#':
			lines[i] = ""
		case strings.HasPrefix(content, "```"):
			return nil, &Error{name, i + 1, errors.New("this is a fence from Markdown; remove it, and the one that ends the block")}
		case strings.Contains(line[:len(line)-len(content)], "\t"):
			return nil, &Error{name, i + 1, errors.New("a tab in the indentation; indent with spaces")}
		}
	}
	tokens := lexer.Tokenize(strings.Join(lines, "\n"))
	if line := tooDeep(tokens); line > 0 {
		return nil, &Error{name, line, fmt.Errorf("values are nested deeper than the limit of %d; check the brackets", maxDepth)}
	}
	file, err := parse(tokens)
	if err != nil {
		return nil, syntaxError(name, err)
	}
	docs := slices.DeleteFunc(file.Docs, func(doc *ast.DocumentNode) bool {
		return doc.Body == nil || doc.Body.Type() == ast.DirectiveType
	})
	switch len(docs) {
	case 0:
		return nil, &Error{name, 1, ErrEmpty}
	case 1:
		return &Document{name: name, root: docs[0].Body, lines: map[any]int{}}, nil
	}
	return nil, &Error{name, lineOf(docs[1].Body), errors.New(`a second document starts here; remove the "---" above`)}
}

// parse turns a panic of the parser, which some broken files cause, into an error.
func parse(tokens token.Tokens) (file *ast.File, err error) {
	defer func() {
		if recover() != nil {
			err = errors.New("this is not YAML")
		}
	}()
	return parser.Parse(tokens, 0, parser.AllowDuplicateMapKey())
}

// tooDeep returns the line where nesting passes the limit, or 0.
func tooDeep(tokens token.Tokens) int {
	brackets, dashes := 0, 0
	for _, t := range tokens {
		switch t.Type {
		case token.SequenceStartType, token.MappingStartType:
			brackets++
		case token.SequenceEndType, token.MappingEndType:
			brackets--
		case token.SequenceEntryType, token.MappingKeyType:
			dashes++
		default:
			dashes = 0
		}
		if brackets+dashes > maxDepth {
			return t.Position.Line
		}
	}
	return 0
}

func syntaxError(name string, err error) error {
	line, message := 1, err.Error()
	if e, ok := errors.AsType[yaml.Error](err); ok && e.GetToken() != nil {
		line, message = e.GetToken().Position.Line, e.GetMessage()
	}
	message = regexp.MustCompile(`\s+`).ReplaceAllString(message, " ")
	return &Error{name, line, fmt.Errorf("%.200s; check the indentation, brackets and quotes here", message)}
}

func lineOf(node ast.Node) int {
	if pairs, ok := node.(*ast.MappingNode); ok && len(pairs.Values) > 0 {
		node = pairs.Values[0].Key
	}
	return node.GetToken().Position.Line
}

// IsMapping reports whether the file is keys and values, as a zone file or a key, which also parse, are not.
func (d *Document) IsMapping() bool {
	_, ok := mapping(d.root)
	return ok
}

// Has reports whether the file has a key at its top level.
func (d *Document) Has(key string) bool {
	pairs, _ := mapping(d.root)
	return slices.ContainsFunc(pairs, func(p *ast.MappingValueNode) bool { return p.Key.GetToken().Value == key })
}

// Line returns the line of a decoded value, given a pointer to it. For a key
// that was left out, it is the line of the enclosing value.
func (d *Document) Line(value any) int { return max(1, d.lines[value]) }

// Failf records a mistake at a decoded value, unless there is one already.
func (d *Document) Failf(value any, format string, args ...any) {
	d.failAt(d.Line(value), format, args...)
}

func (d *Document) failAt(line int, format string, args ...any) {
	if d.err == nil {
		d.err = &Error{d.name, line, fmt.Errorf(format, args...)}
	}
}

// Err returns the first mistake.
func (d *Document) Err() error { return d.err }

// Resolve makes paths that are relative to the document usable from anywhere.
func (d *Document) Resolve(paths ...*string) {
	for _, p := range paths {
		if *p != "" && !filepath.IsAbs(*p) {
			*p = filepath.Join(filepath.Dir(d.name), *p)
		}
	}
}
