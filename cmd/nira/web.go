package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/desktop"
	"github.com/nira/nira/internal/sim/served"
	"github.com/nira/nira/internal/sim/study"
	"github.com/nira/nira/web"
)

const listenUsage = "serve the page at `ADDR`, such as :8080, which is on loopback, or 0.0.0.0:8080"

func withListen(c *cobra.Command) *cobra.Command {
	c.Flags().String("listen", "127.0.0.1:0", listenUsage)
	return c
}

// servePage opens the port that a flag gives, before it starts what the page shows.
func servePage(c *cobra.Command, flag string, start func(*web.Server) (http.Handler, error)) error {
	address, _ := c.Flags().GetString(flag)
	server, err := web.Listen(address)
	if err != nil {
		return err
	}
	defer server.Close()
	handler, err := start(server)
	if err != nil {
		return err
	} else if !server.Addr().Addr().IsLoopback() {
		fmt.Fprintln(c.ErrOrStderr(), "nira: other machines can reach this page, and its token travels unencrypted; an ssh tunnel is safer")
	}
	fmt.Fprintln(c.ErrOrStderr(), "Open this in a browser. Ctrl-C ends it.")
	if err := show(c, map[string]string{"url": server.URL()}, func(w io.Writer, page map[string]string) { fmt.Fprintln(w, page["url"]) }); err != nil {
		return err
	}
	return server.Serve(c.Context(), handler)
}

func webCommand() *cobra.Command {
	var open bool
	c := withListen(withSocket(command("web", "Serve this node's page, and print its address", 0, 0, func(c *cobra.Command, _ []string) error {
		ctx, stop := context.WithCancel(c.Context())
		defer stop()
		c.SetContext(ctx)
		// The daemon that is running may change, so each request looks again.
		proxy := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { daemonOf(c).Proxy().ServeHTTP(w, r) })
		return servePage(c, "listen", func(server *web.Server) (http.Handler, error) {
			if !open {
				return proxy, nil
			}
			return desktop.WhileUsed(proxy, stop), desktop.Open(server.Ticket())
		})
	})))
	c.Flags().BoolVar(&open, "open", false, "show it in the browser, and end an hour after it is closed")
	return c
}

func serveSimulation(c *cobra.Command, path string, options study.Options) error {
	return servePage(c, "web", func(*web.Server) (http.Handler, error) {
		s, err := study.Open(path, options)
		if err != nil {
			return nil, err
		} else if why := s.Unsigned(); why != "" {
			fmt.Fprintf(c.ErrOrStderr(), "Signatures are left out, %s.\n", why)
		}
		return served.Handler(c.Context(), filepath.Base(cmp.Or(path, "the paper's example")), s)
	})
}

func notifyCommand() *cobra.Command {
	return clientCommand("notify", "Tell the desktop when a route fails, or none is left", 0, func(c *cobra.Command, agent *api.Client, _ []string) error {
		return desktop.Notify(c.Context(), agent, logger(c))
	})
}
