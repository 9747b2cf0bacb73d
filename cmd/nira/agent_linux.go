package main

import (
	"github.com/spf13/cobra"

	"github.com/nira/nira/hostagent"
)

func agentCommand() *cobra.Command {
	var file string
	c := command("agent", "Run a host's agent", 0, 0, func(c *cobra.Command, _ []string) error { return hostagent.Run(c.Context(), file, logger(c)) })
	c.Flags().StringVar(&file, "config", "/etc/nira/agent.yaml", "the configuration `FILE`")
	return c
}
