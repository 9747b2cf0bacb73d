package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/http"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/exposure"
	"github.com/nira/nira/internal/report"
	"github.com/nira/nira/internal/sshsession"
)

type exposeFlags struct {
	from, through                              []string
	gamma                                      float64
	block, remove, closed, open, explain, sure bool
}

func exposeCommand() *cobra.Command {
	var f exposeFlags
	c := withSocket(command("expose [PORT]...", "Say who may reach a service, and have providers drop the rest", 0, math.MaxInt, func(c *cobra.Command, args []string) error {
		agent := daemonOf(c)
		change, err := f.change(c, args)
		var rules api.Exposure
		switch {
		case err != nil:
			return usageError(c, err)
		case f.explain:
			explanation, err := agent.Explain(c.Context(), args[0], args[1])
			if err != nil {
				return err
			}
			return show(c, explanation, report.Fates)
		case len(args) == 0 && change.Closed == nil:
			rules, err = agent.Exposure(c.Context())
		default:
			rules, err = f.apply(c, agent, change)
		}
		if err != nil {
			return err
		}
		return show(c, rules, report.Exposure)
	}))
	c.Long = c.Short + ".\n\nWrite a port as tcp/22, udp/5000-5100, or 53 for both protocols. A rule replaces the last for the same ports,\nand the one with the fewest ports wins. With no arguments, the rules are listed. They cover IPv6, and outlive a restart."
	c.Example = `  nira expose tcp/7000 --from N1,bob.nira.test
  nira expose tcp/22 --closed
  nira expose --block udp/53
  nira expose --explain N2 tcp/7000`
	c.Flags().StringSliceVar(&f.from, "from", nil, "admit only `SOURCES`: domains, hosts' names or prefixes (default everyone)")
	c.Flags().StringSliceVar(&f.through, "through", nil, "admit only routes within `DOMAINS`, this host's own and those of the sources")
	c.Flags().Float64Var(&f.gamma, "gamma", 0, "have peers order routes by `G` * cost + (1 - G) * risk")
	c.Flags().BoolVar(&f.block, "block", false, "admit nobody to the ports")
	c.Flags().BoolVar(&f.remove, "remove", false, "remove the ports' rules")
	c.Flags().BoolVar(&f.closed, "closed", false, "close every port that has no rule")
	c.Flags().BoolVar(&f.open, "open", false, "undo --closed")
	c.Flags().BoolVar(&f.explain, "explain", false, "given SOURCE PORT, say whether that packet would pass, and who would drop it")
	c.Flags().BoolVarP(&f.sure, "yes", "y", false, "go ahead even if that cuts off this ssh session")
	return c
}

func (f exposeFlags) change(c *cobra.Command, args []string) (change api.ExposureChange, err error) {
	const maxPorts = 256
	given := c.Flags().Changed
	describes := given("from") || given("through") || given("gamma") || f.block
	switch {
	case f.explain && (len(args) != 2 || describes || f.remove || f.closed || f.open):
		return change, errors.New("write nira expose --explain SOURCE PORT")
	case f.explain:
		return change, nil
	case len(args) > maxPorts:
		return change, fmt.Errorf("there are %d ports; one command takes %d, so use ranges, or several commands", len(args), maxPorts)
	case f.closed && f.open, f.remove && describes:
		return change, errors.New("the flags contradict each other; give --closed or --open, and --remove with no rule")
	case len(args) == 0 && (describes || f.remove):
		return change, errors.New("there is no port; give one, as in tcp/7000")
	case given("from") && len(f.from) == 0, given("through") && len(f.through) == 0: // as from a variable that is not set
		return change, errors.New("--from or --through is empty; name something, or leave it out to admit everyone")
	case f.closed || f.open:
		change.Closed = &f.closed
	}
	rule := exposure.Rule{Block: f.block, From: make([]exposure.Source, len(f.from))}
	if rule.Through, err = domains(f.through); given("gamma") {
		rule.Gamma = &f.gamma
	}
	for i, from := range f.from {
		err = cmp.Or(err, rule.From[i].UnmarshalText([]byte(strings.TrimSpace(from))))
	}
	for _, port := range args {
		if err = cmp.Or(err, rule.Port.UnmarshalText([]byte(port))); f.remove {
			change.Remove = append(change.Remove, rule.Port)
		} else {
			change.Set, err = append(change.Set, rule), cmp.Or(err, rule.Validate())
		}
	}
	return change, err
}

// apply asks before it cuts off the caller's own session.
func (f exposeFlags) apply(c *cobra.Command, agent *api.Client, change api.ExposureChange) (api.Exposure, error) {
	if !f.sure {
		change.Keep = sshsession.Find()
	}
	rules, err := agent.Expose(c.Context(), change)
	if failure, ok := errors.AsType[*api.Error](err); !ok || failure.Code != http.StatusPreconditionFailed {
		return rules, err
	} else if _, noTerminal := unix.IoctlGetTermios(int(os.Stdin.Fd()), unix.TCGETS); noTerminal != nil {
		return rules, fmt.Errorf("%w; expose that port to it first, or add --yes", err)
	}
	fmt.Fprintf(c.ErrOrStderr(), "nira: %s. Go ahead? [y/N] ", report.Plain(err.Error()))
	answers := make(chan string, 1)
	go func() { line, _ := bufio.NewReader(os.Stdin).ReadString('\n'); answers <- line }()
	select {
	case answer := <-answers:
		if slices.Contains([]string{"y", "yes"}, strings.ToLower(strings.TrimSpace(answer))) {
			change.Keep = nil
			return agent.Expose(c.Context(), change)
		}
	case <-c.Context().Done():
	}
	return rules, errors.New("nothing has changed")
}
