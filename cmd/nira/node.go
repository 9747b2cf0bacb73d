package main

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/report"
	"github.com/nira/nira/internal/textfile"
)

// clientCommand makes a command that asks this node's daemon about some names.
func clientCommand(use, short string, names int, run func(*cobra.Command, *api.Client, []string) error) *cobra.Command {
	c := command(use, short, names, names, func(c *cobra.Command, args []string) error {
		for _, name := range args {
			if _, err := config.ParseName(name); err != nil {
				return err
			}
		}
		return run(c, daemonOf(c), args)
	})
	return withSocket(c)
}

func withSocket(c *cobra.Command) *cobra.Command {
	c.Flags().String("socket", "", "the daemon's socket `FILE` (default $"+api.SocketVariable+", or the one in /run/nira)")
	return c
}

func daemonOf(c *cobra.Command) *api.Client { return daemonAmong(c, "agent", "border", "nrls") }

// daemonAmong returns the one that is named, or else the first of some roles that is running.
func daemonAmong(c *cobra.Command, roles ...string) *api.Client {
	running := max(0, slices.IndexFunc(roles, func(role string) bool { _, err := os.Stat(config.DefaultSocket(role)); return err == nil }))
	socket, _ := c.Flags().GetString("socket")
	client := api.NewClient(cmp.Or(socket, os.Getenv(api.SocketVariable), config.DefaultSocket(roles[running])))
	if roles[0] != "agent" {
		client.Hint = fmt.Sprintf(`start "nira %s", or give its --socket`, roles[0])
	} else if socket == "" && os.Getenv(api.SocketVariable) != "" {
		client.Hint = `start "nira agent", or in a lab "nira lab start NODE"; $` + api.SocketVariable + " names this socket"
	}
	return client
}

func statusCommand() *cobra.Command {
	return clientCommand("status", "Show what this node knows", 0, func(c *cobra.Command, daemon *api.Client, _ []string) error {
		status, err := daemon.Status(c.Context())
		if err != nil {
			return err
		}
		return show(c, status, report.Status)
	})
}

func domains(names []string) (addressing.Path, error) {
	return textfile.ParseEach[addressing.Domain](names)
}

func pingCommand() *cobra.Command {
	var count int
	var interval string
	var quiet bool
	c := clientCommand("ping NAME", "Ping a name, and follow its failover", 1, func(c *cobra.Command, agent *api.Client, args []string) error {
		if _, err := strconv.ParseFloat(interval, 64); err == nil {
			interval += "s" // as ping has it
		}
		every, err := time.ParseDuration(interval)
		if err != nil {
			return fmt.Errorf("the interval %q is not valid; write it as 10ms, or in seconds as 0.01", interval)
		}
		summary := api.PingSummary{Name: args[0]}
		err = agent.Ping(c.Context(), args[0], count, every, func(line api.Ping) {
			if summary.Add(line); !wantsJSON(c) && (!quiet || line.Type == "route") {
				report.Ping(c.OutOrStdout(), line)
			}
		})
		if err != nil && c.Context().Err() == nil {
			return err
		}
		if err := show(c, summary, report.PingSummary); err != nil || summary.Received > 0 {
			return err
		}
		return fmt.Errorf(`%s did not answer; see "nira routes %[1]s"`, args[0])
	})
	c.Flags().IntVarP(&count, "count", "c", 0, "stop after `N` requests (default never)")
	c.Flags().StringVarP(&interval, "interval", "i", "1s", "the `TIME` between requests, from 1ms")
	c.Flags().BoolVarP(&quiet, "quiet", "q", false, "print only changes of route, and the summary")
	return c
}

func tracerouteCommand() *cobra.Command {
	return clientCommand("traceroute NAME", "Trace the active route to a name, domain by domain", 1, func(c *cobra.Command, agent *api.Client, args []string) error {
		trace, err := agent.Traceroute(c.Context(), args[0])
		if err != nil {
			return err
		}
		if err := show(c, trace, report.Trace); err != nil || trace.Reached {
			return err
		}
		return fmt.Errorf(`the trace did not reach %s; see "nira routes %[1]s"`, trace.Name)
	})
}
