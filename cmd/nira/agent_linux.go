package main

import (
	"errors"
	"reflect"

	"github.com/spf13/cobra"

	"github.com/nira/nira/hostagent"
	"github.com/nira/nira/internal/config"
)

func agentCommand() *cobra.Command {
	var file string
	var host config.AgentFlags
	c := command("agent", "Run a host's agent", 0, 0, func(c *cobra.Command, _ []string) error {
		switch {
		case reflect.ValueOf(host).IsZero():
			return unconfigured("agent", file, hostagent.Run(c.Context(), file, logger(c)))
		case c.Flags().Changed("config"):
			return usageError(c, errors.New("with --config, the file says all; leave out the other flags"))
		case host.Name == "" || len(host.Servers) == 0 || host.KeyFile == "":
			return usageError(c, errors.New("with no configuration, give --name NAME, --nrls ADDR and --key-file FILE"))
		}
		return hostagent.Run(host.In(c.Context()), "", logger(c))
	})
	c.Example = "  nira agent --name laptop.example.org --nrls 2001:db8::53 --key-file tsig.key --metered wwan0"
	flags := c.Flags()
	flags.StringVar(&file, "config", "/etc/nira/agent.yaml", "the configuration `FILE`")
	flags.StringVar(&host.Name, "name", "", "run as the host `NAME`, on the machine's ordinary uplinks, with no configuration")
	flags.StringSliceVar(&host.Servers, "nrls", nil, "publish to the name server at an `ADDR`")
	flags.StringVar(&host.KeyFile, "key-file", "", "sign updates with the TSIG key in a `FILE`")
	flags.StringVar(&host.Zone, "zone", "", "the server's `ZONE` (default the name's parent)")
	flags.StringVar(&host.TrustAnchor, "trust-anchor", "", "validate names by the zone's DS or DNSKEY record in a `FILE`")
	flags.StringVar(&host.Data, "data", "", "keep the host's key and state in a `DIR` (default /var/lib/nira)")
	flags.StringVar(&host.Socket, "socket", "", "serve the API at a socket `FILE` (default /run/nira/agent.sock)")
	flags.StringSliceVar(&host.Resolver, "resolver", nil, "answer programs' lookups at an `ADDR` (default port 53 of loopback, if it is free)")
	flags.StringSliceVar(&host.Labels, "label", nil, "name an uplink, as `INTERFACE=NAME`")
	flags.StringSliceVar(&host.Metered, "metered", nil, "use an `INTERFACE` only while no other works")
	return c
}
