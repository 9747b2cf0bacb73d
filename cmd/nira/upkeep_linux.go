package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/clean"
	"github.com/nira/nira/internal/doctor"
	"github.com/nira/nira/internal/report"
)

func doctorCommand() *cobra.Command {
	var files []string
	c := withSocket(command("doctor", "Check this machine, and say how to mend each problem", 0, 0, func(c *cobra.Command, _ []string) error {
		socket, _ := c.Flags().GetString("socket")
		r := doctor.Run(c.Context(), doctor.Options{Files: files, Socket: cmp.Or(socket, os.Getenv(api.SocketVariable))})
		if err := show(c, r, report.Doctor); err != nil || r.Problems == 0 {
			return err
		} else if r.Problems == 1 {
			return errors.New("there is a problem; mend it, and run nira doctor again")
		}
		return fmt.Errorf("there are %d problems; mend the first, and run nira doctor again", r.Problems)
	}))
	c.Long = c.Short + ".\n\nIt checks the configurations, the daemons, the kernel's features, rights, addresses, the firewall,\nthe resolver, NRLS and the clock. It changes nothing, and fails if it finds a problem."
	c.Flags().StringArrayVar(&files, "config", nil, "check against this `FILE` (default those in /etc/nira)")
	return c
}

func cleanCommand() *cobra.Command {
	var file string
	var dryRun bool
	c := command("clean", "Remove what stopped daemons have left in the kernel and the resolver", 0, 0, func(c *cobra.Command, _ []string) error {
		result, err := clean.Run(file, dryRun)
		if err != nil && len(result.Removed) == 0 {
			return err
		}
		return errors.Join(err, show(c, result, report.Cleaned))
	})
	c.Long = c.Short + ".\n\nThat is the routes, rules, addresses, nftables tables, devices and XDP programs that have nira's\nmarks, and the agent's line in /etc/resolv.conf. Keys and data stay, and so does IPv6 forwarding."
	c.Flags().BoolVar(&dryRun, "dry-run", false, "only list it")
	c.Flags().StringVar(&file, "config", "/etc/nira/agent.yaml", "the agent's `FILE`, which names its resolver")
	return c
}
