package main

import (
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/nira/nira/internal/report"
	"github.com/nira/nira/internal/sim/graph"
	"github.com/nira/nira/internal/sim/study"
)

const maxRuns = 1000

type simFlags struct {
	study.Options
	study.Outputs
	domain  string
	extract []string
}

func simCommand() *cobra.Command {
	f := &simFlags{}
	c := command("sim [FILE]", "Run a topology, or CAIDA's map of the Internet, on a virtual clock", 0, 1, f.run)
	c.Example = `  nira sim --web :8080
  nira sim 20250901.as-rel2.txt.bz2 --core top:167 --plots figures
  nira sim 20250901.as-rel2.txt.bz2 --core top:167 --domain 2914
  nira sim 20250901.as-rel2.txt.bz2 --core top:167 --extract 3,25 > lab.yaml`
	flags := c.Flags()
	flags.Var(&f.Core, "core", "the Core: the N domains with most customers, or the clique that the file names")
	flags.Var(&f.Budget, "budget", "how many global prefixes a domain keeps, and as many of peerings (default 8, or as a topology says)")
	flags.IntVar(&f.Runs, "runs", 10, "fail links in `N` sampled topologies")
	flags.Var(&f.Memory, "memory", "refuse a run that needs more, such as 4GB (default what is free)")
	flags.BoolVar(&f.NoSignatures, "no-signatures", false, "leave signatures out, as a run of over 200 domains always does")
	flags.StringVar(&f.domain, "domain", "", "explain what one `AS` gets")
	flags.StringSliceVar(&f.extract, "extract", nil, "print the up-graphs of `AS,AS` as a topology file")
	flags.StringVar(&f.Dump, "dump", "", "write each domain's segments to a `FILE`, as lines of JSON")
	flags.StringVar(&f.Plots, "plots", "", "write the paper's figures to a `DIR`, as SVG")
	flags.String("web", "", listenUsage+"; without a FILE, of the paper's example")
	c.PersistentFlags().Uint64Var(&f.Seed, "seed", 1, "the `N` that decides all that is random")
	c.AddCommand(command("generate DOMAINS", "Print a relationship file of an Internet-like topology", 1, 1, func(c *cobra.Command, args []string) error {
		domains, err := strconv.Atoi(args[0])
		if err != nil {
			return usageError(c, fmt.Errorf("%.20q is not a number of domains", args[0]))
		}
		return showFile(c, "relationships", func(w io.Writer) error { return graph.Generate(w, f.Seed, domains) })
	}))
	return c
}

func (f *simFlags) run(c *cobra.Command, args []string) error {
	explain, extract, page := c.Flags().Changed("domain"), c.Flags().Changed("extract"), c.Flags().Changed("web")
	if explain {
		f.extract = []string{f.domain}
	}
	if args = append(args, ""); args[0] == "" && !page {
		return usageError(c, errors.New("name a FILE, or give --web ADDR"))
	} else if page && (explain || extract || f.Plots+f.Dump != "") {
		return usageError(c, errors.New("--web goes with none of --domain, --extract, --plots and --dump"))
	} else if f.Runs < 0 || f.Runs > maxRuns {
		return usageError(c, fmt.Errorf("--runs is %d; give 0 to %d", f.Runs, maxRuns))
	} else if extract && len(f.extract) == 0 {
		return usageError(c, errors.New("--extract names no domain"))
	} else if explain && extract || (explain || extract) && f.Plots != "" {
		return usageError(c, errors.New("give only one of --domain, --extract and --plots"))
	} else if err := f.Check(args[0]); err != nil {
		return err
	}
	f.Progress = report.Progress(c.ErrOrStderr())
	if page {
		return serveSimulation(c, args[0], f.Options)
	}
	s, err := study.Open(args[0], f.Options)
	if err != nil {
		return err
	}
	domains, err := s.Find(f.extract...)
	if err == nil && (len(domains) == 0 || f.Dump != "") {
		err = s.Run(c.Context())
	}
	if err == nil && f.Dump != "" {
		err = f.WriteDump(s)
	}
	switch {
	case err != nil:
		return err
	case explain:
		e, err := s.Explain(c.Context(), domains[0])
		if err != nil {
			return err
		}
		return show(c, e, report.Explanation)
	case extract:
		text, err := s.Extract(c.Context(), domains)
		if err != nil {
			return err
		}
		return show(c, map[string]string{"topology": text}, func(w io.Writer, _ map[string]string) { fmt.Fprint(w, text) })
	}
	r, err := s.Report(c.Context())
	if err != nil {
		return err
	}
	return errors.Join(show(c, r, report.Simulation), f.WritePlots(r))
}
