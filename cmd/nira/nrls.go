package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/report"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/nrls"
)

func nrlsCommand() *cobra.Command {
	var file string
	var server nrls.Server
	var listen, quic, secondaries []string
	c := command("nrls", "Run a name server, or operate one", 0, 0, func(c *cobra.Command, _ []string) (err error) {
		ctx := survivingHangUps(c)
		if len(server.Zones) == 0 {
			if len(listen)+len(quic)+len(secondaries)+len(server.Data)+len(server.KeyFile) > 0 || server.Sign {
				return usageError(c, errors.New("those flags need --zone FILE; with --config, the file says all"))
			}
			return unconfigured("nrls", file, nrls.Run(ctx, file, logger(c)))
		} else if len(listen) == 0 || server.Data == "" {
			return usageError(c, errors.New("--zone needs --listen ADDR and --data DIR"))
		}
		parse := func(texts []string) []netip.AddrPort {
			servers, invalid := textfile.ParseEach[config.Server](texts)
			err = cmp.Or(err, invalid)
			return config.Addresses(servers)
		}
		if server.Listen, server.QUIC, server.Secondaries = parse(listen), parse(quic), parse(secondaries); err != nil {
			return err
		}
		return server.Run(ctx, logger(c))
	})
	c.Example = "  nira nrls --zone example.org.zone --listen :53 --data /var/lib/nira\n  nira nrls enrol alice.example.org --data /var/lib/nira"
	flags := c.Flags()
	flags.StringVar(&file, "config", "/etc/nira/nrls.yaml", "the configuration `FILE`")
	flags.StringArrayVar(&server.Zones, "zone", nil, "serve a master `FILE`, with no configuration")
	flags.StringSliceVar(&listen, "listen", nil, "answer over UDP and TCP at an `ADDR`, such as [::1]:5353 or :53")
	flags.StringSliceVar(&quic, "quic", nil, "answer over QUIC at an `ADDR`, such as :853")
	flags.StringSliceVar(&secondaries, "secondary", nil, "notify the server at an `ADDR`, and let it copy the zones")
	flags.StringVar(&server.Data, "data", "", "keep the updates in a `DIR`")
	flags.StringVar(&server.KeyFile, "key-file", "", "take updates signed by the keys in a `FILE`")
	flags.BoolVar(&server.Sign, "sign", false, "sign the zones with DNSSEC, by keys that are kept in the data folder")
	exclusive(c, "config", "zone")
	c.AddCommand(operatorCommands()...)
	return c
}

// operatorCommand makes a command that asks a running name server.
func operatorCommand(use, short string, least, most int, run func(*cobra.Command, *api.Client, []string) error) *cobra.Command {
	var data string
	c := withSocket(command(use, short, least, most, func(c *cobra.Command, args []string) error {
		socket, _ := c.Flags().GetString("socket")
		if data != "" {
			socket = filepath.Join(data, config.NRLSSocket)
		}
		server := api.NewClient(cmp.Or(socket, os.Getenv(api.SocketVariable), config.DefaultSocket("nrls")))
		server.Hint = `start "nira nrls"; if it was started with --zone, give the same --data DIR here`
		return run(c, server, args)
	}))
	c.Flags().StringVar(&data, "data", "", "ask the server that was started with this `DIR`")
	exclusive(c, "socket", "data")
	return c
}

func operatorCommands() []*cobra.Command {
	enrol := operatorCommand("enrol NAME [FILE]", "Let a host update its name, with the key in FILE, which is made if need be", 1, 2, enrol)
	enrol.Aliases = []string{"enroll"}
	return []*cobra.Command{
		enrol, dsCommand(),
		operatorCommand("revoke NAME", "End a host's key, and undo every update at and below its name", 1, 1, func(c *cobra.Command, server *api.Client, args []string) error {
			name, err := config.ParseName(args[0])
			if err != nil {
				return err
			} else if err := server.Revoke(c.Context(), string(name)); err != nil {
				return err
			}
			return showDone(c, done{Name: string(name)}, "%s is revoked.", name)
		}),
		operatorCommand("reload", "Read the zone files, the keys and the configuration again", 0, 0, func(c *cobra.Command, server *api.Client, _ []string) error {
			zones, err := server.Reload(c.Context())
			if err != nil {
				return err
			}
			return show(c, zones, report.Reloaded)
		}),
		operatorCommand("export [ZONE]", "Print a zone, updates included, as a master file", 0, 1, func(c *cobra.Command, server *api.Client, args []string) error {
			return showFile(c, "zone", func(w io.Writer) error { return server.Export(c.Context(), append(args, "")[0], w) })
		}),
		operatorCommand("backup FILE", "Save the updates and the keys to a new file", 1, 1, backUp),
		operatorCommand("restore FILE", "Replace the updates and the keys with a backup's", 1, 1, func(c *cobra.Command, server *api.Client, args []string) error {
			file, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer file.Close()
			zones, err := server.Restore(c.Context(), file)
			if err != nil {
				return fmt.Errorf("restoring %s: %w", args[0], err)
			}
			return show(c, zones, report.Zones)
		}),
		operatorCommand("health", "Fail, and say why, unless every zone is served and stored", 0, 0, func(c *cobra.Command, server *api.Client, _ []string) error {
			health, err := server.Health(c.Context())
			if err != nil {
				return err
			}
			return show(c, health, func(w io.Writer, _ api.Health) { fmt.Fprintln(w, "healthy") })
		}),
	}
}

func dsCommand() *cobra.Command {
	var bind bool
	c := operatorCommand("ds [ZONE]", "Print the DS records of signed zones, for the parent zone or as a trust anchor", 0, 1, func(c *cobra.Command, server *api.Client, args []string) error {
		anchors, err := server.Anchors(c.Context(), append(args, "")[0])
		if err != nil {
			return err
		} else if bind {
			return show(c, anchors, report.BINDAnchors)
		}
		return show(c, anchors, report.Anchors)
	})
	c.Flags().BoolVar(&bind, "bind", false, "print them as BIND and delv take a trust anchor")
	return c
}

func enrol(c *cobra.Command, server *api.Client, args []string) error {
	name, err := config.ParseName(args[0])
	if err != nil {
		return err
	}
	path := append(args, string(name)+".key")[1]
	if err := server.EnrolFile(c.Context(), name, path); err != nil {
		return err
	}
	return showDone(c, done{string(name), path}, "%s is enrolled. Give it %s, as nrls.key_file or for nsupdate -k.", name, path)
}

func backUp(c *cobra.Command, server *api.Client, args []string) error {
	if err := server.BackupFile(c.Context(), args[0]); err != nil {
		return err
	}
	return showDone(c, done{File: args[0]}, "%s has the updates and the keys. Keep the zone files with it.", args[0])
}
