package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/report"
)

const coreCaveat = "\n\nA route lists each end's Core provider. Between those two, BGP chooses: unless the Core is a\nfull mesh, a domain inside it can be neither chosen nor avoided."

func resolveCommand() *cobra.Command {
	return clientCommand("resolve NAME", "Print the address that programs get for a name", 1, func(c *cobra.Command, agent *api.Client, args []string) error {
		found, err := agent.Resolve(c.Context(), args[0])
		if err != nil {
			return err
		}
		return show(c, found, func(w io.Writer, r api.Resolution) { fmt.Fprintln(w, r.Address) })
	})
}

func routesCommand() *cobra.Command {
	var profile string
	var watch bool
	c := clientCommand("routes NAME", "Probe every route to a name", 1, func(c *cobra.Command, agent *api.Client, args []string) error {
		if watch {
			if err := agent.WatchRoutes(c.Context(), args[0], profile, func(r api.Routes) { showLive(c, r) }); c.Context().Err() == nil {
				return err
			}
			return nil
		}
		routes, err := agent.Routes(c.Context(), args[0], profile)
		if err != nil {
			return err
		}
		if err := show(c, routes, report.Routes); err != nil || routes.Problem == "" {
			return err
		}
		return errors.New(routes.Problem)
	})
	c.Long = c.Short + `, and list them by preference. A * marks the one in use.

SUSPICION is how much of the blame for recent failures falls on a route. COST adds up what its links
declare, and RISK what its domains do. "ping -I SOURCE DESTINATION" takes just that route.
It fails if no allowed route works.`
	c.Flags().StringVar(&profile, "profile", "", "rank them as the profile `NAME` does")
	c.Flags().BoolVar(&watch, "watch", false, "print them again each second, and at each change")
	return c
}

// showLive redraws a terminal, and appends to anything else.
func showLive(c *cobra.Command, routes api.Routes) {
	out := c.OutOrStdout()
	if wantsJSON(c) {
		_ = json.NewEncoder(out).Encode(routes) // a closed pipe ends the program
		return
	}
	if info, err := os.Stdout.Stat(); err == nil && info.Mode()&os.ModeCharDevice != 0 {
		fmt.Fprint(out, "\x1b[H\x1b[2J")
	}
	fmt.Fprintln(out, time.Now().Format(time.TimeOnly))
	report.Routes(out, routes)
	fmt.Fprintln(out, report.Plain(routes.Problem))
}

// choiceFlags adds the flags that use and run share, and returns their reader.
func choiceFlags(c *cobra.Command) func() (api.Choice, error) {
	via := c.Flags().StringSlice("via", nil, "prefer routes through `DOMAIN`, while one works")
	avoid := c.Flags().StringSlice("avoid", nil, "never use a route through `DOMAIN`, even if no other works")
	redundant := c.Flags().Bool("redundant", false, "send each packet by the two most disjoint routes")
	sealed := c.Flags().Bool("sealed", false, "encrypt every packet and probe, and pad them to look alike")
	verified := c.Flags().Bool("verified", false, "never use a route that its domains have not signed")
	gamma := c.Flags().Float64("gamma", 0, "order routes by `G` * cost + (1 - G) * risk, with G from 0 to 1")
	return func() (api.Choice, error) {
		preferred, viaErr := domains(*via)
		avoided, avoidErr := domains(*avoid)
		asked := api.Choice{Via: preferred, Avoid: avoided, Verified: *verified, Redundant: *redundant, Sealed: *sealed}
		if c.Flags().Changed("gamma") {
			asked.Gamma = gamma
		}
		// JSON has no NaN, so the agent could not say what is wrong with one.
		return asked, errors.Join(viaErr, avoidErr, api.Choice{Gamma: asked.Gamma}.Rule().Validate())
	}
}

func useCommand() *cobra.Command {
	var chosen func() (api.Choice, error)
	var auto bool
	var route string
	c := clientCommand("use NAME", "Choose the route to a name", 1, func(c *cobra.Command, agent *api.Client, args []string) error {
		asked, err := chosen()
		if asked.Name = args[0]; err == nil {
			asked.Route, err = domains(strings.FieldsFunc(route, func(r rune) bool { return strings.ContainsRune(", >›", r) }))
		}
		if err != nil {
			return err
		} else if auto != asked.Rule().IsZero() {
			return usageError(c, errors.New("give any of --via DOMAIN, --avoid DOMAIN, --route DOMAINS, --gamma G, --verified, --redundant and --sealed, or else --auto"))
		}
		before, _ := agent.Status(c.Context()) // Use says what is wrong
		routes, err := agent.Use(c.Context(), asked)
		if err != nil {
			return err
		}
		wasSealed := slices.ContainsFunc(before.Choices, func(old api.Choice) bool { return old.Name == routes.Name && old.Sealed })
		if wasSealed && !asked.Sealed && !auto {
			defer fmt.Fprintln(c.ErrOrStderr(), "nira: this replaces a choice that was sealed; add --sealed to go on encrypting")
		}
		if routes.Problem != "" {
			defer fmt.Fprintln(c.ErrOrStderr(), "nira: the choice is in force, but there is a problem:", report.Plain(routes.Problem))
		}
		return show(c, routes, report.Routes)
	})
	c.Long = c.Short + ", for everyone on this host. Each use replaces the last, and outlives a restart." + coreCaveat
	c.Example = `  nira use alice --via R1
  nira use alice --avoid R2 --sealed
  nira use alice --auto`
	chosen = choiceFlags(c)
	c.Flags().StringVar(&route, "route", "", "prefer the route with just these `DOMAINS`, such as N1,R2,N3, while it works")
	c.Flags().BoolVar(&auto, "auto", false, "leave the choice to the agent")
	return c
}

func runCommand() *cobra.Command {
	var chosen func() (api.Choice, error)
	var profile string
	c := withSocket(command("run [flags] -- COMMAND", "Run a program with routes of its own", 1, math.MaxInt, func(c *cobra.Command, args []string) error {
		asked, err := chosen()
		if err != nil {
			return err
		} else if (profile == "") == asked.Rule().IsZero() {
			return usageError(c, errors.New("give any of --via DOMAIN, --avoid DOMAIN, --gamma G, --verified, --redundant and --sealed, or else --profile NAME"))
		}
		program, err := exec.LookPath(args[0])
		if err != nil {
			return fmt.Errorf("%w; check the spelling, or give its path", err)
		}
		bound, err := daemonOf(c).Bind(c.Context(), api.Binding{Profile: profile, Rule: asked.Rule()})
		if err != nil {
			return err
		} else if len(bound.Unknown) > 0 {
			fmt.Fprintf(c.ErrOrStderr(), "nira: no route that is known so far crosses %s; check the spelling\n", bound.Unknown.Join(" or "))
		}
		return os.NewSyscallError("exec "+program, syscall.Exec(program, args, os.Environ()))
	}))
	c.Long = c.Short + ": those of every connection that it or its children open." + coreCaveat
	c.Example = "  nira run --avoid R2 -- ssh alice.nira.test"
	chosen = choiceFlags(c)
	c.Flags().StringVar(&profile, "profile", "", "apply the policy file's profile `NAME`")
	c.Flags().SetInterspersed(false)
	return c
}
