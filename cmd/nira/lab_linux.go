package main

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/demo"
	"github.com/nira/nira/internal/lab"
	"github.com/nira/nira/internal/lab/wire"
	"github.com/nira/nira/internal/report"
	"github.com/nira/nira/internal/topology"
	"github.com/nira/nira/web"
)

func demoCommand() *cobra.Command {
	var page bool
	c := command("demo", "Run the paper's example in a lab, tell its story, and clean up", 0, 0, func(c *cobra.Command, _ []string) error {
		signal.Ignore(syscall.SIGPIPE) // a reader that leaves must not leave the lab behind
		if page {
			return demo.InLab(c.Context(), c.ErrOrStderr(), func(l lab.Lab) error { return serveLab(c, l, nil) })
		} else if c.Flags().Changed("listen") {
			return usageError(c, errors.New("--listen goes with --web"))
		}
		out := c.OutOrStdout()
		if wantsJSON(c) {
			out = io.Discard
		}
		result, err := demo.Run(c.Context(), out)
		if err != nil {
			return err
		}
		return show(c, result, func(io.Writer, demo.Result) {})
	})
	c.Flags().BoolVar(&page, "web", false, "serve the lab's page until Ctrl-C, and tell no story")
	return withListen(c)
}

func namedLab(c *cobra.Command) (lab.Lab, error) {
	name, _ := c.Flags().GetString("name")
	return lab.Named(name)
}

// onLab makes a command that acts on the lab that --name selects.
func onLab(use, short string, least, most int, run func(*cobra.Command, lab.Lab, []string) error) *cobra.Command {
	return command(use, short, least, most, func(c *cobra.Command, args []string) error {
		l, err := namedLab(c)
		if err != nil {
			return err
		}
		return run(c, l, args)
	})
}

// onNodes makes a command that changes some nodes, and reports only under --json.
func onNodes(use, short string, least, most int, run func(*cobra.Command, lab.Lab, addressing.Path) error) *cobra.Command {
	return onLab(use, short, least, most, func(c *cobra.Command, l lab.Lab, args []string) error {
		names := make(addressing.Path, len(args))
		for i, name := range args {
			if err := (*topology.Node)(&names[i]).UnmarshalText([]byte(name)); err != nil {
				return err
			}
		}
		if err := run(c, l, names); err != nil || !wantsJSON(c) {
			return err
		}
		return showLab(c, l, report.Lab)
	})
}

func showLab(c *cobra.Command, l lab.Lab, text func(io.Writer, lab.Status)) error {
	status, err := l.Status()
	if err != nil {
		return err
	}
	return show(c, status, text)
}

func labCommand() *cobra.Command {
	var silent bool
	var number int
	cut := onNodes("cut A B", "Take a link down", 2, 2, func(_ *cobra.Command, l lab.Lab, n addressing.Path) error {
		return l.CutWire(n[0], n[1], number, silent)
	})
	cut.Flags().BoolVar(&silent, "silent", false, "drop its packets, and keep the carrier")
	cut.Flags().IntVar(&number, "wire", 0, "cut only wire `N` of a link that has several")
	c := parent("lab", "Run an internet of network namespaces",
		command("up [FILE]", "Start a topology, or the paper's example", 0, 1, labUp),
		onLab("exec [flags] NODE -- COMMAND", "Run a command inside a node", 2, math.MaxInt, func(_ *cobra.Command, l lab.Lab, args []string) error {
			return l.Exec(addressing.Domain(args[0]), args[1:])
		}),
		cut,
		blackholeCommand(),
		lieCommand(),
		onNodes("heal [A [B]]", "Undo the faults of the link between A and B, or of the node A, or all", 0, 2, func(_ *cobra.Command, l lab.Lab, n addressing.Path) error { return l.Heal(n...) }),
		onNodes("kill NODE", "Send SIGKILL to a node's daemon", 1, 1, func(_ *cobra.Command, l lab.Lab, n addressing.Path) error { return l.Kill(n[0]) }),
		onNodes("start NODE", "Start a node's daemon again, on its stored state", 1, 1,
			func(c *cobra.Command, l lab.Lab, n addressing.Path) error { return l.Start(c.Context(), n[0]) }),
		onLab("status", "List the nodes and the links", 0, 0, func(c *cobra.Command, l lab.Lab, _ []string) error { return showLab(c, l, report.Lab) }),
		withListen(onLab("web", "Serve the lab's page, and print its address", 0, 0, serveLab)),
		onLab("down", "Remove every trace of the lab", 0, 0, labDown),
		relayCommand(), liarCommand(),
	)
	c.Long = c.Short + ", with the real daemons.\n\nA lab needs root, and changes nothing in this machine's own network."
	c.Example = `  nira lab up
  nira lab exec bob -- nira routes alice
  nira lab cut R2 R3 --silent
  nira lab heal
  nira lab down`
	c.PersistentFlags().String("name", lab.DefaultName, "which `LAB`, so that several can run side by side")
	return c
}

func blackholeCommand() *cobra.Command {
	var harm lab.Harm
	const short = "Make a domain forward nothing, or harm some packets, while it still talks to its neighbours"
	c := onNodes("blackhole DOMAIN", short, 1, 1, func(c *cobra.Command, l lab.Lab, n addressing.Path) error {
		// To the lab, a zero means that the flag is absent, and so a wider fault.
		for _, name := range []string{"port", "larger", "source", "percent", "delay"} {
			if f := c.Flag(name); f.Changed && f.Value.String() == f.DefValue {
				return usageError(c, fmt.Errorf("--%s cannot be zero or empty", name))
			}
		}
		return l.Harm(n[0], harm)
	})
	c.Flags().StringVar(&harm.Port, "port", "", "only packets from or to a `PORT`, such as 5004, udp/5004 or tcp/443")
	c.Flags().IntVar(&harm.Larger, "larger", 0, "only IPv6 packets of more than so many `BYTES`")
	c.Flags().StringVar(&harm.Source, "source", "", "only packets from `SOURCE`: a prefix, an address, a host or a domain")
	c.Flags().Float64Var(&harm.Percent, "percent", 0, "only a `PERCENT` of them, at random, such as 30 or 0.5%")
	c.Flags().BoolVar(&harm.Corrupt, "corrupt", false, "change a bit of each, in place of dropping it")
	c.Flags().BoolVar(&harm.Duplicate, "duplicate", false, "send each twice, in place of dropping it")
	c.Flags().DurationVar(&harm.Delay, "delay", 0, "hold each for a `TIME`, such as 200ms, in place of dropping it")
	return c
}

func lieCommand() *cobra.Command {
	var lie lab.Lie
	c := onNodes("lie DOMAIN", "Make a domain's border lie to its customers and hosts, until it is healed", 1, 1, func(c *cobra.Command, l lab.Lab, n addressing.Path) error {
		if lie == (lab.Lie{}) {
			return usageError(c, errors.New("give any of --claim, --prefix, --replay, --contradict, --flood and --clock"))
		}
		return l.Lie(c.Context(), n[0], lie)
	})
	c.Flags().StringVar((*string)(&lie.Claim), "claim", "", "offer a chain through `OTHER`, which is not its provider")
	c.Flags().StringVar((*string)(&lie.Prefix), "prefix", "", "offer a part of the prefix of `OTHER`")
	c.Flags().BoolVar(&lie.Replay, "replay", false, "follow each link record with an older one, which says that the link is down")
	c.Flags().BoolVar(&lie.Contradict, "contradict", false, "sign one prefix over to two customers")
	c.Flags().BoolVar(&lie.Flood, "flood", false, "send bad signatures as fast as they are read")
	c.Flags().DurationVar(&lie.Clock, "clock", 0, "set its clock wrong by a `TIME`, such as 48h or -48h")
	return c
}

// liarCommand is what a lab starts in place of a border.
func liarCommand() *cobra.Command {
	c := onLab("liar DOMAIN", "", 1, 1, func(c *cobra.Command, l lab.Lab, args []string) error {
		return l.RunLiar(survivingHangUps(c), addressing.Domain(args[0]), logger(c))
	})
	c.Hidden = true
	return c
}

func serveLab(c *cobra.Command, l lab.Lab, _ []string) error {
	return servePage(c, "listen", func(*web.Server) (http.Handler, error) { return l.Handler() })
}

func labUp(c *cobra.Command, args []string) error {
	t, err := topology.Load(append(args, "")[0])
	if err != nil {
		return err
	}
	l, err := namedLab(c)
	if err != nil {
		return err
	}
	start := time.Now()
	if err := l.Up(c.Context(), t); err != nil {
		return err
	}
	return showLab(c, l, func(w io.Writer, s lab.Status) {
		fmt.Fprintf(w, "The lab is up, after %.1f s: %d nodes and %d links.\n", time.Since(start).Seconds(), len(s.Nodes), len(s.Links))
		if n := len(t.Hosts); n > 0 {
			fmt.Fprintf(w, "Try: %s %s -- nira routes %s\n", l.Command("exec"), t.Hosts[0].Name, t.Hosts[n-1].FullName())
		}
	})
}

func labDown(c *cobra.Command, l lab.Lab, _ []string) error {
	type result struct {
		Removed bool `json:"removed"`
	}
	removed, err := l.Down()
	if err != nil {
		return err
	}
	return show(c, result{removed}, func(w io.Writer, r result) {
		if !r.Removed {
			fmt.Fprintln(w, "There was no such lab.")
		}
	})
}

// relayCommand is what a lab starts to delay or corrupt packets.
func relayCommand() *cobra.Command {
	c := command("relay TREATMENT...", "", 1, math.MaxInt, func(_ *cobra.Command, args []string) error {
		signal.Reset()
		return wire.Relay(args)
	})
	c.Hidden = true
	return c
}
