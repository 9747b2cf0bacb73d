package nrls

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"

	"github.com/nira/nira/internal/testbed"
)

func TestResolutionFromRootHints(t *testing.T) {
	root, middle, leaf, dead := newServer(t), newServer(t), newServer(t), testbed.Loopback()
	// The root is lame for the zone "test", which has a dead server too.
	testbed.Write(t, root.path("zone"), "$ORIGIN .\n"+zoneText+fmt.Sprintf("test NS a.test\ntest NS b.test\ntest NS c.test\na.test A %s\nb.test A %s\nc.test A %s\n",
		dead.Addr(), root.address.Addr(), middle.address.Addr())+`_nira.c.test SVCB 20 . ipv6hint=3fff:1::53 key65280="B1"`+"\n")
	testbed.Write(t, middle.path("zone"), zoneText+"nira NS ns.hosting.test.\nhosting NS ns.hosting\nloop NS ns.loop2\nloop2 NS ns.loop\nwww CNAME alice.nira\n"+
		fmt.Sprintf("ns.hosting A %s\n", leaf.address.Addr()))
	testbed.Write(t, leaf.path("hosting"), fmt.Sprintf("@ SOA ns h 1 1 1 1 1\nns A %s\n", leaf.address.Addr()))
	root.serve("{file: zone}")
	middle.serve("{name: test, file: zone}")
	leaf.serve("{name: nira.test, file: zone}, {name: hosting.test, file: hosting}")
	testbed.Write(t, root.path("hints"), fmt.Sprintf(". 3600 NS root.\nroot. 3600 A %s\n", root.address.Addr()))
	hints, err := ReadHints(root.path("hints"))
	if err != nil || leaf.publish(alice()) != nil {
		t.Fatal(err)
	}
	var segments sync.Map
	client := &Client{Hints: hints, port: root.address.Port(), Routes: func(server Host) []Route {
		segments.Store(server.Name, len(server.Segments))
		return nil
	}}
	var lookups sync.WaitGroup
	for range 20 {
		lookups.Go(func() {
			if h, err := client.Lookup(t.Context(), "alice.nira.test"); err != nil || len(h.Segments) != 2 {
				t.Errorf("got %+v, %v", h, err)
			}
		})
	}
	lookups.Wait()
	if count, _ := segments.Load("c.test"); count != 1 {
		t.Errorf("the server's route was chosen from %v segments", count)
	}
	if h, err := client.Lookup(t.Context(), "www.test"); err != nil || h.Addresses[0] != netip.MustParseAddr("3fff:1:3100::1:1") {
		t.Errorf("through an alias: %+v, %v", h, err)
	}
	_, err = client.Lookup(t.Context(), "x.loop.test")
	testbed.Contains(t, fmt.Sprint(err), "for a loop")

	// Delegations and denials are cached.
	root.stop()
	middle.stop()
	for range 2 {
		if _, err := client.Lookup(t.Context(), "carol.nira.test"); !errors.Is(err, ErrUnknownName) {
			t.Errorf("got %v", err)
		}
		leaf.stop()
	}
}

func TestIdenticalLookupsAreOne(t *testing.T) {
	s := startServer(t)
	var asked sync.WaitGroup
	exchanges := make(chan struct{}, 100)
	client := &Client{Servers: []netip.AddrPort{s.address}, Routes: func(Host) []Route {
		exchanges <- struct{}{}
		asked.Wait()
		return nil
	}}
	var lookups sync.WaitGroup
	asked.Add(20)
	for range 20 {
		lookups.Go(func() {
			asked.Done()
			if answer, err := client.Query(t.Context(), "ns.nira.test", 28); err != nil || !strings.Contains(answer.String(), "::1") {
				t.Error(answer, err)
			}
		})
	}
	if lookups.Wait(); len(exchanges) > 2 {
		t.Errorf("20 lookups made %d exchanges", len(exchanges))
	}
}
