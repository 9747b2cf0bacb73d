//go:build !linux || portable

package main

import (
	"fmt"

	"github.com/spf13/cobra"
)

// portableProgram is the simulator, the name server, and what operates that.
func portableProgram(system string) *cobra.Command {
	root := newRoot([]group{
		{"Try it:", []*cobra.Command{simCommand()}},
		{"Run a name server:", []*cobra.Command{nrlsCommand(), statusCommand(), reloadCommand(), webCommand()}},
		{"Set a node up:", []*cobra.Command{initCommand(), checkCommand(), keysCommand(), auditCommand()}},
	})
	root.Long = root.Short + ".\n\nThe agent, the border, labs and their commands need Linux."
	root.Args, root.FParseErrWhitelist.UnknownFlags = cobra.ArbitraryArgs, true
	root.RunE = func(c *cobra.Command, args []string) error {
		if len(args) == 0 {
			return c.Help()
		}
		return fmt.Errorf(`there is no command %.40q on %s: nira needs Linux for all but sim, nrls and the few that "nira --help" lists`, args[0], system)
	}
	return root
}
