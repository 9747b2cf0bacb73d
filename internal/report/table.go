// Package report writes what the daemons and the lab say, for people to read.
package report

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/nira/nira/addressing"
)

// table is columns of text. One without rows prints nothing.
type table struct {
	title string
	rows  [][]any
}

func newTable(title string, headings ...any) *table { return &table{title, [][]any{headings}} }

func (t *table) add(cells ...any) { t.rows = append(t.rows, cells) }

func (t *table) write(w io.Writer) {
	if len(t.rows) == 1 {
		return
	}
	indent := ""
	if t.title != "" {
		fmt.Fprintf(w, "\n%s\n", t.title)
		indent = "  "
	}
	var text bytes.Buffer
	columns := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range t.rows {
		for _, cell := range row {
			fmt.Fprint(columns, Plain(fmt.Sprint(cell)), "\t")
		}
		fmt.Fprintln(columns)
	}
	_ = columns.Flush() // to memory
	for line := range strings.Lines(text.String()) {
		fmt.Fprintln(w, indent+strings.TrimRight(line, " \n"))
	}
}

// Plain keeps text that came from elsewhere from driving the terminal.
func Plain(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, text)
}

// Path writes a route or a chain.
func Path(p addressing.Path) string { return p.Join(" > ") }

func milliseconds(ms float64) string { return fmt.Sprintf("%.2f ms", ms) }

// notes joins the remarks that are not empty.
func notes(remarks ...string) string {
	var kept []string
	for _, r := range remarks {
		if r != "" {
			kept = append(kept, r)
		}
	}
	return strings.Join(kept, "; ")
}

func when(condition bool, remark string) string {
	if condition {
		return remark
	}
	return ""
}
