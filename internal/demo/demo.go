// Package demo tells the paper's story on a real lab: Bob's addresses, his five
// routes to Alice, a choice, a failure, and the recovery.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/lab"
	"github.com/nira/nira/internal/report"
	"github.com/nira/nira/internal/topology"
)

const alice = "alice.nira.test"

// Result is what the demo saw.
type Result struct {
	Addresses []api.Address   `json:"addresses"`
	Routes    []api.Route     `json:"routes"`
	Chosen    []api.Route     `json:"chosen"`
	Ping      api.PingSummary `json:"ping"`
	After     []api.Route     `json:"after"`
}

type story struct {
	out io.Writer
	lab lab.Lab
	bob *api.Client
	Result
}

// InLab runs f in a lab of the paper's example, and removes that whatever happens.
func InLab(ctx context.Context, out io.Writer, f func(lab.Lab) error) error {
	l, err := lab.Named(fmt.Sprint("demo-", os.Getpid()))
	if err != nil {
		return err
	}
	example, err := topology.Load("")
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "Starting the paper's example: %d domains, each a network namespace with a real router.\n%s", len(example.Domains), picture)
	start := time.Now()
	if err := l.Up(ctx, example); err != nil {
		return err
	}
	fmt.Fprintf(out, "It is up, after %.1f s.\n", time.Since(start).Seconds())
	err = f(l)
	if _, downErr := l.Down(); err != nil || downErr != nil {
		return errors.Join(err, downErr)
	}
	fmt.Fprint(out, "\nThe lab is gone. To try it yourself:\n  sudo nira lab up\n  sudo nira lab exec bob -- nira routes "+alice+"\n  sudo nira lab web\n")
	return nil
}

// Run tells the story to out.
func Run(ctx context.Context, out io.Writer) (Result, error) {
	s := &story{out: out}
	err := InLab(ctx, out, func(l lab.Lab) error {
		s.lab, s.bob = l, l.Client("bob")
		for _, scene := range []func(context.Context) error{s.addresses, s.routes, s.choice, s.failure} {
			if err := scene(ctx); err != nil {
				return err
			}
		}
		return nil
	})
	return s.Result, err
}

const picture = `
          B1 ------- B2     The Core: B1 to B4, fully meshed, with BGP
        /  |  \     /
      R1   R2 === R3        R2 and R3 are peers
        \ /  \     |
        N1    N2   N3
        bob       alice

`

func (s *story) tell(text, command string) { fmt.Fprintf(s.out, "\n%s\nbob$ %s\n", text, command) }

func (s *story) addresses(ctx context.Context) error {
	s.tell("1. Bob has an address for each chain of providers above him.", "nira status")
	status, err := s.bob.Status(ctx)
	s.Addresses = status.Addresses
	report.Addresses(s.out, "", status.Addresses)
	return err
}

// show prints routes, and keeps them.
func (s *story) show(keep *[]api.Route, routes api.Routes, err error) error {
	if err != nil {
		return err
	}
	*keep = routes.Routes
	if report.Routes(s.out, routes); routes.Problem != "" {
		return errors.New(routes.Problem)
	}
	return nil
}

func (s *story) routes(ctx context.Context) error {
	s.tell("2. Alice publishes hers in DNS. A pair of addresses is a route.", "nira routes "+alice)
	routes, err := s.bob.Routes(ctx, alice, "")
	return s.show(&s.Routes, routes, err)
}

func (s *story) choice(ctx context.Context) error {
	s.tell("3. Bob prefers his provider R1, and his packets go that way.", "nira use "+alice+" --via R1")
	routes, err := s.bob.Use(ctx, api.Choice{Name: alice, Via: addressing.Path{"R1"}})
	if err := s.show(&s.Chosen, routes, err); err != nil {
		return err
	}
	fmt.Fprintln(s.out, "bob$ nira traceroute "+alice)
	trace, err := s.bob.Traceroute(ctx, alice)
	report.Trace(s.out, trace)
	return err
}

func (s *story) failure(ctx context.Context) error {
	const count, cutAt = 1500, 500
	s.tell("4. While Bob pings 1,000 times a second, the link R1-B1 fails. It keeps its carrier, so no router notices.",
		fmt.Sprintf("nira ping %s --interval 1ms --count %d --quiet", alice, count))
	s.Ping.Name = alice
	cut := make(chan error, 1)
	err := s.bob.Ping(ctx, alice, count, time.Millisecond, func(line api.Ping) {
		if s.Ping.Add(line); line.Type == "route" {
			report.Ping(s.out, line)
		} else if line.Type == "reply" && s.Ping.Received == cutAt {
			fmt.Fprintln(s.out, "    (nira lab cut R1 B1 --silent)")
			go func() { cut <- s.lab.Cut("R1", "B1", true) }()
		}
	})
	if s.Ping.Received >= cutAt {
		err = errors.Join(err, <-cut)
	}
	if err != nil {
		return err
	}
	if report.PingSummary(s.out, s.Ping); len(s.Ping.Routes) < 2 {
		return errors.New("the ping never left the failed route; this is a bug in nira, so please report it")
	}
	fmt.Fprintln(s.out, "bob$ nira routes "+alice)
	routes, err := s.bob.Routes(ctx, alice, "")
	if err := s.show(&s.After, routes, err); err != nil {
		return err
	}
	fmt.Fprintf(s.out, "\nRecovery time: %.1f ms, the longest gap between two replies.\n", s.Ping.LongestGap)
	return nil
}
