package main

import "github.com/spf13/cobra"

func program() *cobra.Command {
	root := newRoot([]group{
		{"Try it:", []*cobra.Command{demoCommand(), labCommand(), simCommand()}},
		{"On a node:", []*cobra.Command{
			webCommand(), statusCommand(), routesCommand(), useCommand(), runCommand(), resolveCommand(), pingCommand(), tracerouteCommand(),
			exposeCommand(), acceptKeyCommand(), notifyCommand(),
		}},
		{"On a border:", borderCommands()},
		{"Across the Internet:", tunnelCommands()},
		{"Run a node:", []*cobra.Command{agentCommand(), borderCommand(), nrlsCommand()}},
		{"Set a node up:", []*cobra.Command{initCommand(), checkCommand(), keysCommand(), doctorCommand(), cleanCommand()}},
	})
	root.Long = root.Short + `.

"sudo nira demo" shows what it does. Without root, try "nira sim --web :8080".`
	return root
}
