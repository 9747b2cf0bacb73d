package study

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// Outputs are the file for the segments, and the folder for the figures. Either may be empty.
type Outputs struct{ Dump, Plots string }

// Check refuses what would fail, or do harm, only after a long run.
func (o Outputs) Check(input string) error {
	in, _ := os.Stat(input)
	if out, err := os.Stat(o.Dump); err == nil && (os.SameFile(in, out) || out.IsDir()) {
		return fmt.Errorf("--dump %s is the input, or a folder; name another file", o.Dump)
	} else if o.Dump != "" && err != nil {
		trial, denied := os.CreateTemp(filepath.Dir(o.Dump), ".nira")
		if denied != nil {
			return fmt.Errorf("--dump %s: %w; name a file in a folder that you can write to", o.Dump, errors.Unwrap(denied))
		}
		_, _ = trial.Close(), os.Remove(trial.Name())
	}
	if o.Plots != "" {
		return os.MkdirAll(o.Plots, 0o755)
	}
	return nil
}

// WriteDump takes a study that has run.
func (o Outputs) WriteDump(s *Study) error {
	if s.network == nil {
		return fmt.Errorf("no segments can be written, since %s; use --budget N", s.onlyCounted)
	}
	file, err := os.Create(o.Dump)
	if err != nil {
		return err
	}
	return errors.Join(s.Dump(file), file.Close())
}

// WritePlots does nothing if there is no folder for them.
func (o Outputs) WritePlots(r Report) (err error) {
	if o.Plots == "" {
		return nil
	}
	for name, chart := range r.Plots() {
		err = errors.Join(err, os.WriteFile(filepath.Join(o.Plots, name), chart.SVG(), 0o644))
	}
	return err
}
