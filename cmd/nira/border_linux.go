package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/nira/nira/border"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/report"
)

func borderCommand() *cobra.Command {
	var file string
	c := command("border", "Run a domain's router", 0, 0, func(c *cobra.Command, _ []string) error {
		return unconfigured("border", file, border.Run(survivingHangUps(c), file, logger(c)))
	})
	c.Flags().StringVar(&file, "config", "/etc/nira/border.yaml", "the configuration `FILE`")
	return c
}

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
	drain.Flags().BoolVar(&undo, "undo", false, "let hosts use the link again")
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
	exclusive(counters, "csv", "json")
	lookup := withSocket(command("lookup SOURCE DESTINATION", "Explain how this border forwards a pair of addresses", 2, 2, func(c *cobra.Command, args []string) error {
		lookup, err := borderOf(c).Lookup(c.Context(), args[0], args[1])
		if err != nil {
			return err
		}
		return show(c, lookup, report.Lookup)
	}))
	lookup.Example = "  nira lookup 3fff:1:2100::1:1 3fff:1:3100::1:1"
	return []*cobra.Command{reloadCommand(), drain, counters, lookup, auditCommand(), interiorCommand()}
}

func borderOf(c *cobra.Command) *api.Client { return daemonAmong(c, "border") }
