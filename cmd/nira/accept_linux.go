package main

import (
	"github.com/spf13/cobra"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/report"
)

func acceptKeyCommand() *cobra.Command {
	var key string
	c := clientCommand("accept NAME", "Believe a name's new key", 1, func(c *cobra.Command, agent *api.Client, args []string) error {
		var asked api.Acceptance
		if c.Flags().Changed("key") {
			if err := asked.Key.UnmarshalText([]byte(key)); err != nil {
				return err
			}
		}
		accepted, err := agent.AcceptKey(c.Context(), args[0], asked)
		if err != nil {
			return err
		}
		return show(c, accepted, report.Accepted)
	})
	c.Long = c.Short + ", or that it now has none. Connections to the holder of the old key end."
	c.Flags().StringVar(&key, "key", "", `accept only this `+"`KEY`"+`, as "nira status" shows it on that host`)
	return c
}
