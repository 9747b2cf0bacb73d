package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/report"
)

func borderCommands() []*cobra.Command {
	var undo, csv bool
	drain := withSocket(command("drain NEIGHBOUR", "Move hosts off a link, before maintenance", 1, 1, func(c *cobra.Command, args []string) error {
		n, err := borderOf(c).Drain(c.Context(), args[0], !undo)
		if err != nil {
			return err
		}
		return show(c, n, func(w io.Writer, n api.Neighbour) {
			if n.Draining {
				fmt.Fprintf(w, "The link to %s is draining. It still carries whatever has no other route.\nAfterwards, run: nira drain %[1]s --undo\n", n.Name)
			} else {
				fmt.Fprintf(w, "The link to %s is in use again.\n", n.Name)
			}
		})
	}))
	drain.Flags().BoolVar(&undo, "undo", false, "let them back")
	counters := withSocket(command("counters", "Show each customer's traffic on each chain", 0, 0, func(c *cobra.Command, _ []string) error {
		all, err := borderOf(c).Counters(c.Context())
		if err != nil {
			return err
		} else if csv {
			return report.CountersCSV(c.OutOrStdout(), all)
		}
		return show(c, all, report.Counters)
	}))
	counters.Flags().BoolVar(&csv, "csv", false, "report in CSV")
	reload := withSocket(command("reload", "Have the border, or the name server, read its files again", 0, 0, func(c *cobra.Command, _ []string) error {
		reloaded, err := daemonAmong(c, "border", "nrls").Reload(c.Context())
		if err != nil {
			return err
		}
		return show(c, reloaded, report.Reloaded)
	}))
	lookup := withSocket(command("lookup SOURCE DESTINATION", "Explain how this border forwards a pair of addresses", 2, 2, func(c *cobra.Command, args []string) error {
		lookup, err := borderOf(c).Lookup(c.Context(), args[0], args[1])
		if err != nil {
			return err
		}
		return show(c, lookup, report.Lookup)
	}))
	return []*cobra.Command{reload, drain, counters, lookup}
}

func borderOf(c *cobra.Command) *api.Client { return daemonAmong(c, "border") }
