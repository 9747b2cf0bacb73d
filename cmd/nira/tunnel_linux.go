package main

import (
	"cmp"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/overlay"
	"github.com/nira/nira/internal/overlay/hostside"
	"github.com/nira/nira/internal/overlay/protect"
	"github.com/nira/nira/internal/report"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/tipp"
)

func tunnelCommands() []*cobra.Command {
	c := parent("tunnel", "Join two borders, or a host and a border, by an encrypted tunnel", inviteCommand(), acceptCommand(), listTunnelsCommand(), endTunnelCommand())
	c.Example = `  nira tunnel invite Home        # on the provider's border, which prints an invitation
  nira tunnel accept nira1-...   # on the border of Home
  nira tunnel list`
	return []*cobra.Command{c}
}

func inviteCommand() *cobra.Command {
	var (
		invite          api.Invite
		host, peer      bool
		cost, lossLimit int
		addresses, tags []string
	)
	c := withSocket(command("invite NAME", "On a border: make an invitation for a customer, a peer or a host", 1, 1, func(c *cobra.Command, args []string) (err error) {
		if invite.Name = args[0]; host {
			invite.Relationship = tipp.Host
		} else if peer {
			invite.Relationship = tipp.Peer
		}
		if c.Flags().Changed("cost") {
			invite.Cost = &cost
		}
		if c.Flags().Changed("loss-limit") {
			invite.LossLimit = &lossLimit
		}
		if invite.Addresses, err = textfile.ParseEach[config.Endpoint](addresses); err != nil {
			return err
		} else if invite.Tags, err = textfile.ParseEach[config.Tag](tags); err != nil {
			return err
		}
		invited, err := borderOf(c).Invite(c.Context(), invite)
		if err != nil {
			return err
		}
		return show(c, invited, func(w io.Writer, i api.Invited) { report.Invited(w, c.ErrOrStderr(), i) })
	}))
	c.Flags().BoolVar(&host, "host", false, "invite a host that runs the agent")
	c.Flags().BoolVar(&peer, "peer", false, "invite a border as a peer")
	c.Flags().StringSliceVar(&addresses, "address", nil, "an `ADDR` or a name at which to dial us, with any port (default the machine's public addresses)")
	c.Flags().StringVar(&invite.Lifetime, "expires", "1h", "how long the invitation works, as a `TIME` from 1s to 720h")
	c.Flags().IntVar(&cost, "cost", 1, "the link's cost, a whole number `N`, for policy")
	c.Flags().StringSliceVar(&tags, "tag", nil, "a `TAG` of the link, for policy")
	c.Flags().BoolVar(&invite.Protected, "protected", false, "retransmit what the path loses, and give each customer's and host's traffic a buffer of its own")
	c.Flags().IntVar(&lossLimit, "loss-limit", protect.DefaultLimit, "take a protected tunnel down while its path loses more than this `PERCENT`, from 10 to 50")
	exclusive(c, "host", "peer")
	return c
}

// withHost adds the flags that say where a host's files are.
func withHost(c *cobra.Command, host *hostside.Host) *cobra.Command {
	c.Flags().StringVar(&host.Config, "config", "", "on a host: the agent's configuration `FILE` (default "+hostside.DefaultConfig+")")
	c.Flags().StringVar(&host.Data, "data", "", "on a host with no such file: the agent's data `DIR`")
	return withSocket(c)
}

// onHost reports whether a command is about the agent's tunnel, and not a border's.
func onHost(c *cobra.Command, host hostside.Host) bool {
	if host != (hostside.Host{}) {
		return true
	}
	socket, _ := c.Flags().GetString("socket")
	if status, err := borderOf(c).Status(c.Context()); err == nil {
		return status.Role == "agent"
	}
	return cmp.Or(socket, os.Getenv(api.SocketVariable)) == "" && hostside.Exists()
}

func acceptCommand() *cobra.Command {
	var host hostside.Host
	var addresses []string
	c := withHost(command("accept INVITATION", `Accept an invitation, which "-" reads from standard input`, 1, 1, func(c *cobra.Command, args []string) (err error) {
		accept := api.Accept{Invitation: args[0]}
		if args[0] == "-" {
			text, _ := io.ReadAll(io.LimitReader(c.InOrStdin(), overlay.MaxInvitation+1)) // a part of one is refused below
			accept.Invitation = string(text)
		}
		invitation, err := overlay.ParseInvitation(accept.Invitation)
		if err != nil {
			return err
		} else if accept.Addresses, err = textfile.ParseEach[config.Endpoint](addresses); err != nil {
			return err
		}
		var made api.Tunnel
		next := `"nira tunnel list" shows how it is doing.`
		if invitation.As == tipp.Host {
			made, err = host.Accept(c.Context(), invitation, accept.Addresses)
			next = "Start the agent, or restart it, to use the tunnel."
		} else {
			made, err = borderOf(c).Accept(c.Context(), accept)
		}
		if err != nil {
			return err
		}
		return show(c, made, func(w io.Writer, t api.Tunnel) {
			fmt.Fprintf(w, "%s is now our %s, on the interface %s. %s\n", t.Name, t.Relationship, t.Interface, next)
			if t.LossLimit > 0 {
				fmt.Fprintf(w, "The tunnel is protected, and is down while its path loses more than %d%%.\n", t.LossLimit)
			}
		})
	}), &host)
	c.Flags().StringSliceVar(&addresses, "address", nil, "an `ADDR` or a name to dial, in place of the invitation's")
	return c
}

func listTunnelsCommand() *cobra.Command {
	var host hostside.Host
	return withHost(command("list", "Show the tunnels, and the open invitations", 0, 0, func(c *cobra.Command, _ []string) (err error) {
		var all api.Tunnels
		if onHost(c, host) {
			all, err = host.List()
		} else {
			all, err = borderOf(c).Tunnels(c.Context())
		}
		if err != nil {
			return err
		}
		return show(c, all, report.Tunnels)
	}), &host)
}

func endTunnelCommand() *cobra.Command {
	var host hostside.Host
	return withHost(command("end NAME", "End a tunnel, or withdraw an invitation", 1, 1, func(c *cobra.Command, args []string) (err error) {
		var ended api.Tunnel
		if onHost(c, host) {
			ended, err = host.End(args[0])
		} else {
			ended, err = borderOf(c).EndTunnel(c.Context(), args[0])
		}
		if err != nil {
			return err
		}
		return show(c, ended, func(w io.Writer, t api.Tunnel) {
			fmt.Fprintf(w, "%s is no longer our %s. If it has a tunnel to us, end that there too.\n", t.Name, t.Relationship)
		})
	}), &host)
}
