package report

import (
	"fmt"
	"io"

	"github.com/nira/nira/internal/clean"
	"github.com/nira/nira/internal/doctor"
)

// Doctor writes each finding, and under it the way to mend it.
func Doctor(w io.Writer, r doctor.Report) {
	const line = "%-8s %-14s %s\n"
	for _, f := range r.Findings {
		if fmt.Fprintf(w, line, f.State, f.Check, Plain(f.Text)); f.Mend != "" {
			fmt.Fprintf(w, line, "", "", "To mend it, "+Plain(f.Mend))
		}
	}
}

// Cleaned writes what was removed.
func Cleaned(w io.Writer, r clean.Result) {
	if len(r.Removed) == 0 {
		fmt.Fprintln(w, "Nothing of nira's is left.")
	}
	for _, item := range r.Removed {
		verb := "Removed"
		if r.DryRun {
			verb = "Would remove"
		}
		fmt.Fprintln(w, verb, "the", item.Kind, Plain(item.Name))
	}
}
