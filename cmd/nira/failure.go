package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nira/nira/internal/report"
	"github.com/nira/nira/internal/textfile"
)

// printFailure writes the error that ends the program.
func printFailure(c *cobra.Command, err error) {
	for line := range strings.SplitSeq(strings.TrimSpace(err.Error())+fileAdvice(err), "\n") {
		c.PrintErrln("nira:", report.Plain(strings.TrimSpace(line)))
	}
}

// fileAdvice is the next step for an error that ends in the system's own words about a file.
func fileAdvice(err error) string {
	cause, ok := errors.AsType[*fs.PathError](err)
	switch {
	case !ok || !strings.HasSuffix(err.Error(), cause.Error()):
	case errors.Is(cause, fs.ErrNotExist):
		return "; check the path"
	case errors.Is(cause, syscall.EISDIR):
		return "; name a file in it"
	case errors.Is(cause, fs.ErrPermission) && os.Geteuid() > 0:
		return "; check who owns it, or run the command with sudo"
	}
	return ""
}

// unconfigured says how to write a daemon's configuration, if that is what its error lacks.
func unconfigured(role, file string, err error) error {
	if cause, ok := errors.AsType[*fs.PathError](err); ok && cause.Path == file && errors.Is(cause, fs.ErrNotExist) {
		return fmt.Errorf(`there is no configuration at %s; write one with "nira init %s", or name yours with --config`, file, role)
	}
	return err
}

func seeHelp(c *cobra.Command) string { return fmt.Sprintf(`see "%s --help"`, c.CommandPath()) }

func usageError(c *cobra.Command, err error) error { return fmt.Errorf("%w; %s", err, seeHelp(c)) }

// noSuchCommand refuses a word that is none of the commands under c.
func noSuchCommand(c *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	var known []string
	for _, child := range c.Commands() {
		if child.IsAvailableCommand() {
			known = append(known, child.Name())
		}
	}
	if c.Version != "" {
		known = append(known, "--version")
	}
	return fmt.Errorf("unknown command %.70q; %s", args[0], textfile.Suggest(args[0], known, seeHelp(c)))
}
