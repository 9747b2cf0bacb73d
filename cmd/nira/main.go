// Command nira lets people choose which providers carry their packets. It is
// the three daemons, their command line, the lab and the simulator.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	root := program()
	err := root.ExecuteContext(ctx)
	if stop(); err != nil {
		printFailure(root, err)
		os.Exit(1)
	}
}

// group is a heading of the help, and its commands.
type group struct {
	title    string
	commands []*cobra.Command
}

func newRoot(groups []group) *cobra.Command {
	root := parent("nira", "Choose which providers carry your packets, and survive a route's failure")
	root.SilenceErrors, root.SilenceUsage = true, true
	if build, ok := debug.ReadBuildInfo(); ok {
		root.Version = build.Main.Version
	}
	root.PersistentFlags().Bool("json", false, "report in JSON")
	root.SetFlagErrorFunc(flagError)
	for _, group := range groups {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title})
		for _, command := range group.commands {
			command.GroupID = group.title
			root.AddCommand(command)
		}
	}
	root.AddCommand(manualCommand())
	refuseUnknownTopics(root)
	readNumbersAsWritten(root)
	return root
}

// refuseUnknownTopics makes cobra's own two commands fail for a word that they do not know, as ours do.
func refuseUnknownTopics(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, c := range root.Commands() {
		switch c.Name() {
		case "completion":
			c.Args, c.RunE = noSuchCommand, showHelp
		case "help":
			c.Args = func(_ *cobra.Command, args []string) error {
				topic, rest, _ := root.Find(args) // rest has what it could not find
				return noSuchCommand(topic, rest)
			}
		}
	}
}

// command makes a command that takes from least to most arguments.
func command(use, short string, least, most int, run func(*cobra.Command, []string) error) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, RunE: run, Args: func(c *cobra.Command, args []string) error {
		if len(args) > 0 && most == 0 && c.HasSubCommands() {
			return noSuchCommand(c, args)
		} else if len(args) < least || len(args) > most {
			return usageError(c, fmt.Errorf("wrong number of arguments: write %s %s", c.Parent().CommandPath(), strings.Replace(use, " [flags]", "", 1)))
		}
		return nil
	}}
}

// parent makes a command that only has others under it.
func parent(use, short string, children ...*cobra.Command) *cobra.Command {
	c := &cobra.Command{Use: use, Short: short, Args: noSuchCommand, RunE: showHelp}
	c.AddCommand(children...)
	return c
}

func showHelp(c *cobra.Command, _ []string) error { return c.Help() }
