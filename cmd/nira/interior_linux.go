package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/interior/advert"
	rollout "github.com/nira/nira/internal/interior/program"
	"github.com/nira/nira/internal/interior/program/order"
	"github.com/nira/nira/internal/report"
	"github.com/nira/nira/internal/textfile"
)

func interiorCommand() *cobra.Command {
	const ofNext, ofRunning = true, false
	step := func(use, short string, next bool, change func(order.Order) (order.Order, error)) *cobra.Command {
		return orderCommand(use, short, 0, next, func(c *cobra.Command, o rollout.Operator, _ []string) (api.Rollout, error) {
			return o.Give(c.Context(), change)
		})
	}
	load := orderCommand("load FILE", "Have every router fetch and compile a program", 1, ofNext, func(c *cobra.Command, o rollout.Operator, args []string) (api.Rollout, error) {
		file, err := config.Load(args[0], order.Decode)
		if err != nil {
			return api.Rollout{}, err
		}
		return o.Load(c.Context(), file)
	})
	var force bool
	run := orderCommand("run", "Move traffic to the staged program", 0, ofRunning, func(c *cobra.Command, o rollout.Operator, _ []string) (api.Rollout, error) {
		return o.Run(c.Context(), force)
	})
	run.Flags().BoolVar(&force, "force", false, "even if it has a loop, or a router is not ready")
	c := withSocket(parent("interior", "Show and change how a domain of many routers routes", signModuleCommand(), load,
		step("advertise", "Start the staged program's applets, and have its tables worked out", ofNext, order.Order.Advertise), previewCommand(), run,
		step("rollback", "Return to the program that ran before", ofRunning, order.Order.RollBack),
		step("unload", "Drop the staged program", ofNext, order.Order.Unload),
	))
	c.RunE = func(c *cobra.Command, _ []string) error {
		now, err := borderOf(c).Rollout(c.Context())
		if err != nil {
			return err
		}
		return show(c, now, report.Rollout)
	}
	c.Example = `  nira interior sign lowest-delay.wasm
  nira interior load voice.yaml
  nira interior advertise
  nira interior preview
  nira interior run`
	return c
}

// signerFlags adds the files of one who signs, and returns their reader.
func signerFlags(c *cobra.Command, kind advert.Kind, who string) func() (*advert.Signer, error) {
	key := c.Flags().String("key", who+".key", "the `FILE` of the signer's private key")
	certificate := c.Flags().String("certificate", "", "the `FILE` of its certificate (default that of --key, with .crt for .key)")
	return func() (*advert.Signer, error) {
		return rollout.LoadSigner(kind, *key, cmp.Or(*certificate, strings.TrimSuffix(*key, ".key")+".crt"))
	}
}

func orderCommand(use, short string, arguments int, ofNext bool, give func(*cobra.Command, rollout.Operator, []string) (api.Rollout, error)) *cobra.Command {
	c := withSocket(command(use, short, arguments, arguments, nil))
	signer, roots := signerFlags(c, advert.Configuration, "operator"), rootsFlag(c)
	wait := c.Flags().Duration("wait", 2*time.Minute, "the longest `TIME` to wait for the routers; 0 gives the order and returns")
	c.RunE = func(c *cobra.Command, args []string) error {
		signer, err := signer()
		if err != nil {
			return err
		}
		now, err := give(c, rollout.Operator{Router: borderOf(c), Signer: signer, Roots: *roots, Wait: *wait}, args)
		if err != nil {
			return err
		} else if err := show(c, now, report.Rollout); err != nil || *wait <= 0 {
			return err
		}
		return rollout.Outcome(now, ofNext)
	}
	return c
}

func signModuleCommand() *cobra.Command {
	type signedFile struct {
		File string `json:"file"`
		Hash string `json:"hash"`
	}
	c := command("sign FILE", "As a software master, approve a WebAssembly module", 1, 1, nil)
	signer, out := signerFlags(c, advert.Module, "software-master"), c.Flags().String("out", "", "write it to `FILE` (default its name, with .module for .wasm)")
	c.RunE = func(c *cobra.Command, args []string) error {
		signer, err := signer()
		if err != nil {
			return err
		}
		signed, err := rollout.SignModule(signer, args[0])
		if err != nil {
			return err
		}
		file := cmp.Or(*out, strings.TrimSuffix(args[0], ".wasm")+".module")
		if err := textfile.Replace(file, signed, 0o644); err != nil {
			return err
		}
		return show(c, signedFile{file, order.Hash(signed)}, func(w io.Writer, s signedFile) {
			fmt.Fprintf(w, "Name %s in a program. Routers will know it as %.12s.\n", s.File, s.Hash)
		})
	}
	return c
}

func previewCommand() *cobra.Command {
	c := withSocket(command("preview", "Show the tables that the staged program would give, and any loop", 0, 0, nil))
	running := c.Flags().Bool("running", false, "show those in use instead")
	class, to := c.Flags().String("class", "", "only the class `NAME`"), c.Flags().String("to", "", "only the hops towards `ROUTER`")
	c.RunE = func(c *cobra.Command, _ []string) error {
		which := "next"
		if *running {
			which = "running"
		}
		tables, err := borderOf(c).ClassTables(c.Context(), which, *class, *to)
		if err != nil {
			return err
		} else if err := show(c, tables, report.ClassTables); err != nil {
			return err
		}
		return tables.Err()
	}
	return c
}
