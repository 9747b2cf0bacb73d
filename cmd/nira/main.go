// Command nira lets people choose which providers carry their packets. It is
// the three daemons, their command line, the lab and the simulator.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nira/nira/internal/report"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err := program().ExecuteContext(ctx)
	if stop(); err != nil {
		for line := range strings.SplitSeq(strings.TrimSpace(err.Error()), "\n") {
			fmt.Fprintln(os.Stderr, "nira:", report.Plain(strings.TrimSpace(line)))
		}
		os.Exit(1)
	}
}

// group is a heading of the help, and its commands.
type group struct {
	title    string
	commands []*cobra.Command
}

func newRoot(groups []group) *cobra.Command {
	root := &cobra.Command{
		Use: "nira", Short: "Choose which providers carry your packets, and survive a route's failure",
		SilenceErrors: true, SilenceUsage: true,
	}
	if build, ok := debug.ReadBuildInfo(); ok {
		root.Version = build.Main.Version
	}
	root.PersistentFlags().Bool("json", false, "report in JSON")
	root.SetFlagErrorFunc(usageError)
	for _, group := range groups {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title})
		for _, command := range group.commands {
			command.GroupID = group.title
			root.AddCommand(command)
		}
	}
	root.AddCommand(manualCommand())
	return root
}

func usageError(c *cobra.Command, err error) error {
	return fmt.Errorf("%w; see \"%s --help\"", err, c.CommandPath())
}

// command makes a command that takes from least to most arguments.
func command(use, short string, least, most int, run func(*cobra.Command, []string) error) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, RunE: run, Args: func(c *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return usageError(c, fmt.Errorf("wrong number of arguments: write %s %s", c.Parent().CommandPath(), use))
		}
		return nil
	}}
}

// parent makes a command that only has others under it.
func parent(use, short string, children ...*cobra.Command) *cobra.Command {
	c := &cobra.Command{Use: use, Short: short, RunE: func(c *cobra.Command, args []string) error {
		if len(args) > 0 {
			return usageError(c, fmt.Errorf("unknown command %q", args[0]))
		}
		return c.Help()
	}}
	c.AddCommand(children...)
	return c
}

func wantsJSON(c *cobra.Command) bool {
	wanted, _ := c.Flags().GetBool("json")
	return wanted
}

// show writes a result as JSON, or as text.
func show[T any](c *cobra.Command, value T, text func(io.Writer, T)) error {
	if !wantsJSON(c) {
		text(c.OutOrStdout(), value)
		return nil
	}
	encoder := json.NewEncoder(c.OutOrStdout())
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}
