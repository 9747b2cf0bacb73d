package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nira/nira/internal/check"
	"github.com/nira/nira/internal/report"
)

func logger(c *cobra.Command) *slog.Logger {
	if wantsJSON(c) {
		return slog.New(slog.NewJSONHandler(c.ErrOrStderr(), nil))
	}
	return slog.New(slog.NewTextHandler(c.ErrOrStderr(), nil))
}

// survivingHangUps is the context of a daemon that a hang-up reloads, and does not end.
func survivingHangUps(c *cobra.Command) context.Context {
	ctx, stop := signal.NotifyContext(context.WithoutCancel(c.Context()), os.Interrupt, syscall.SIGTERM)
	cobra.OnFinalize(stop)
	return ctx
}

func reloadCommand() *cobra.Command {
	return withSocket(command("reload", "Have the border, or the name server, read its files again", 0, 0, func(c *cobra.Command, _ []string) error {
		daemon := daemonAmong(c, "border", "nrls", "agent")
		reloaded, err := daemon.Reload(c.Context())
		if err != nil {
			if status, _ := daemon.Status(c.Context()); status.Role == "agent" { // with no status, the first error stands
				return errors.New("an agent has no reload; restart it after a change to its configuration. It reads its policy file by itself")
			}
			return err
		}
		return show(c, reloaded, report.Reloaded)
	}))
}

func checkCommand() *cobra.Command {
	return command("check FILE", "Validate a topology, a configuration, a policy or a program, and preview a border's reload", 1, 1, func(c *cobra.Command, args []string) error {
		result, err := check.File(c.Context(), args[0])
		if err != nil {
			return err
		}
		return show(c, result, func(w io.Writer, r check.Result) {
			if fmt.Fprintf(w, "%s is valid: %s\n", r.File, r.Summary); r.Changes != nil {
				fmt.Fprintln(w, "Against the border that is running:")
				report.Changes(w, r.Changes)
			}
		})
	})
}
