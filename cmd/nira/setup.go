package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/manual"
	"github.com/nira/nira/internal/starter"
)

func initCommand() *cobra.Command {
	var o starter.Options
	c := command("init ROLE", "Write a commented configuration, and keys, for an agent, a border or a name server", 1, 1, func(c *cobra.Command, args []string) error {
		result, err := starter.Write(args[0], o)
		if err != nil {
			return err
		}
		return show(c, result, func(w io.Writer, r starter.Result) {
			for _, path := range r.Written {
				fmt.Fprintln(w, "Wrote", path)
			}
			for _, path := range r.Kept {
				fmt.Fprintln(w, "Kept", path)
			}
			fmt.Fprintf(w, "\nNext:\n  %s\n", strings.Join(r.Next, "\n  "))
		})
	})
	c.Long = c.Short + ".\n\nROLE is agent, border or nrls. No file is ever replaced: a key or a zone that is there is used,\nand a configuration that is there is an error."
	c.Example = "  nira init agent --name laptop.example.org --nrls 2001:db8::53\n  nira init border --name Acme\n  nira init nrls --name example.org"
	c.ValidArgs = config.Roles()
	flags := c.Flags()
	flags.StringVar(&o.Folder, "dir", "/etc/nira", "write in this `DIR`")
	flags.StringVar(&o.Name, "name", "", "the host's DNS `NAME`, the border's domain, or the zone (default from this machine's name, in nira.test)")
	flags.StringSliceVar(&o.Servers, "nrls", nil, "for an agent, the `ADDR` of a server that takes its updates")
	flags.StringVar(&o.Interface, "interface", "", "the `INTERFACE` on which an agent finds its border, or a border its hosts")
	return c
}

// manualCommand is what makes a package's man pages.
func manualCommand() *cobra.Command {
	c := command("manual DIR", "", 1, 1, func(c *cobra.Command, args []string) error { return manual.Write(args[0], c.Root()) })
	c.Hidden = true
	return c
}
