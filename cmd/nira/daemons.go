package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nira/nira/internal/check"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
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
		reloaded, err := daemonAmong(c, "border", "nrls").Reload(c.Context())
		if err != nil {
			return err
		}
		return show(c, reloaded, report.Reloaded)
	}))
}

func checkCommand() *cobra.Command {
	return command("check FILE", "Validate a topology or a configuration, and preview a border's reload", 1, 1, func(c *cobra.Command, args []string) error {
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

func keysCommand() *cobra.Command {
	type shown struct {
		Key keys.Public `json:"key"`
	}
	showKey := func(c *cobra.Command, key keys.Public) error {
		return show(c, shown{key}, func(w io.Writer, s shown) { fmt.Fprintln(w, s.Key) })
	}
	var tsig string
	create := command("create FILE", "Make a private key, and print its public half", 1, 1, func(c *cobra.Command, args []string) error {
		if !c.Flags().Changed("tsig") {
			key, err := keys.Create(args[0])
			if err != nil {
				return err
			}
			return showKey(c, key)
		}
		name, err := config.ParseName(tsig)
		if err == nil {
			_, err = keys.CreateTSIG(args[0], string(name))
		}
		return err
	})
	create.Flags().StringVar(&tsig, "tsig", "", "make the TSIG key that may update `NAME` instead")
	return parent("keys", "Make and show keys", create, command("show FILE", "Print a private key's public half", 1, 1, func(c *cobra.Command, args []string) error {
		key, err := keys.Load(args[0])
		if err != nil {
			return err
		}
		return showKey(c, keys.PublicOf(key))
	}))
}
