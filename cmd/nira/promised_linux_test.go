package main

import (
	"fmt"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nira/nira/internal/compat"
)

func TestCommandsAndFlagsAreAsPromised(t *testing.T) {
	compat.Hold(t, "../../internal/compat/promised/commands.txt", usages(program()))
}

// usages leaves out what is hidden, which is for nira's own use.
func usages(c *cobra.Command) (lines []string) {
	if c.Hidden {
		return nil
	}
	lines = append(lines, c.CommandPath())
	for _, alias := range c.Aliases {
		lines = append(lines, c.Parent().CommandPath()+" "+alias)
	}
	add := func(f *pflag.Flag) {
		if f.Hidden {
			return
		}
		value := map[bool]string{true: " VALUE"}[f.NoOptDefVal == ""]
		if lines = append(lines, fmt.Sprintf("%s --%s%s", c.CommandPath(), f.Name, value)); f.Shorthand != "" {
			lines = append(lines, fmt.Sprintf("%s -%s%s", c.CommandPath(), f.Shorthand, value))
		}
	}
	c.LocalFlags().VisitAll(add)
	c.InheritedFlags().VisitAll(add)
	for _, child := range c.Commands() {
		lines = append(lines, usages(child)...)
	}
	return lines
}
