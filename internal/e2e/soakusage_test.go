package e2e

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nira/nira/addressing"
)

// usage is what a daemon holds.
type usage struct {
	amounts map[string]float64
	entries map[string][]string
}

var gauges = []string{"go_goroutines", "process_open_fds", "go_gc_heap_live_bytes"}

// room is how far an amount may grow. One that has none must come back exactly.
type room struct{ times, plus float64 }

func (s *soak) roomOf(node string) map[string]room {
	rooms := map[string]room{
		// A request or an exchange may be under way, and a heap holds caches and queues, which are bounded but begin empty.
		"go_goroutines":         {1, 4},
		"process_open_fds":      {1, 2},
		"go_gc_heap_live_bytes": {1.25, 2 << 20},
		"routes to peers":       {1, 8},
	}
	if s.home[node] != "" {
		rooms["nftables"] = room{1, 0} // it drops what it had for an idle peer
		rooms["channels"] = room{1, 3} // after an outage, a server may speak first to each of its clients
	}
	if node == s.home[tunnelled] || slices.Contains(s.providers[s.home[tunnelled]], node) {
		// Tunnels join packets in buffers of 3 MiB, of which a sync.Pool keeps one for each processor that has lately needed one.
		rooms["go_gc_heap_live_bytes"] = room{1.25, float64(2<<20 + runtime.NumCPU()*3<<20)}
	}
	switch node {
	case s.home[tunnelled], s.providers[s.home[tunnelled]][1]: // each bundle has one, and they follow the routes in use
		rooms["go_goroutines"] = room{1, 4 + 12}
	case roamer, servers[slices.Index(guests, roamer)]: // whichever has opened their channel may have moved to a fresh locator
		rooms["addresses"], rooms["routes"], rooms["nftables"] = room{1, 2}, room{1, 2}, room{1, 2}
	}
	return rooms
}

// following picks an agent's routes that set an MTU or a source. How many it needs depends on the routes in use.
const following = " mtu | proto 179 src "

// kernelEntries print one line for each. Sets that time their elements out are the kernel's to bound.
var kernelEntries = map[string]string{
	"routes":          "ip -6 route show table all | grep -Ev '" + following + "'",
	"routes to peers": "ip -6 route show table all | grep -E '" + following + "'",
	"rules":           "ip -6 rule",
	"addresses":       "ip -6 -o address",
	"links":           "ip -o link",
	"queues":          "for l in $(ls /proc/sys/net/ipv6/conf); do tc class show dev $l 2>/dev/null; done",
	"nftables":        `nft list ruleset | tr , '\n' | grep -v expires | sed 's/packets [0-9]* bytes [0-9]*//; s/elements = {//; s/ }$//; s/^\s*//' | grep .`,
}

func (s *soak) usage(node string) (usage, error) {
	used, reply := usage{map[string]float64{}, map[string][]string{}}, httptest.NewRecorder()
	s.Client(addressing.Domain(node)).Proxy().ServeHTTP(reply, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for _, name := range gauges {
		found := regexp.MustCompile(`(?m)^` + name + ` (.*)`).FindStringSubmatch(reply.Body.String())
		if found == nil {
			return used, fmt.Errorf("%s has no %s in:\n%s", node, name, reply.Body)
		}
		used.amounts[name], _ = strconv.ParseFloat(found[1], 64)
	}
	err := s.ns(node).Run(func() error {
		for name, script := range kernelEntries {
			used.entries[name] = slices.Collect(strings.Lines(run(exec.Command("sh", "-c", script)).out))
			used.amounts[name] = float64(len(used.entries[name]))
		}
		return nil
	})
	if s.home[node] != "" && err == nil { // what names an identity is a channel's, and follows its routes
		others := slices.DeleteFunc(slices.Clone(used.entries["nftables"]), regexp.MustCompile(`\b2001:2[0-9a-f]:`).MatchString)
		status, err := s.Client(addressing.Domain(node)).Status(s.t.Context())
		used.amounts["nftables"], used.amounts["channels"] = float64(len(others)), float64(len(status.Channels))
		return used, err
	}
	return used, err
}

// measure takes several nodes at once, since on a busy machine each is mostly waiting.
func (s *soak) measure(nodes []string) map[string]usage {
	var group errgroup.Group
	group.SetLimit(8)
	used, all := make([]usage, len(nodes)), map[string]usage{}
	for i, node := range nodes {
		group.Go(func() (err error) { used[i], err = s.usage(node); return err })
	}
	if err := group.Wait(); err != nil {
		s.t.Fatal(err)
	}
	for i, node := range nodes {
		all[node] = used[i]
	}
	return all
}

// expectUsage waits until no daemon holds more than it did, and each kernel has as many entries.
func (s *soak) expectUsage(before map[string]usage) {
	const patience = 3 * time.Minute // a heap is measured when it is collected, at least every two minutes
	end, was, is := time.Now().Add(patience), map[string]float64{}, map[string]float64{}
	known := map[netip.Prefix]string{}
	for _, used := range before {
		maps.Copy(known, used.subnets())
	}
	for nodes := s.daemons(); len(nodes) > 0; time.Sleep(time.Second) {
		measured := s.measure(nodes)
		nodes = nil
		for node, after := range measured {
			if err := errors.Join(after.exceeds(before[node], s.roomOf(node)), after.strays(known)); err != nil && time.Now().Before(end) {
				nodes = append(nodes, node)
				continue
			} else if err != nil {
				s.t.Errorf("%s: %v", node, err)
			}
			for name, amount := range after.amounts {
				was[name], is[name] = was[name]+before[node].amounts[name], is[name]+amount
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(is)) {
		s.t.Logf("%s: %.0f before, %.0f after", name, was[name], is[name])
	}
}

func (u usage) exceeds(before usage, rooms map[string]room) (err error) {
	without := func(these, those []string) string {
		return strings.Join(slices.DeleteFunc(slices.Clone(these), func(line string) bool { return slices.Contains(those, line) }), "")
	}
	for name, was := range before.amounts {
		r, mayGrow := rooms[name]
		if is := u.amounts[name]; mayGrow && is > was*r.times+r.plus {
			err = errors.Join(err, fmt.Errorf("%s was %.0f, and is %.0f\n%s", name, was, is, without(u.entries[name], before.entries[name])))
		} else if !mayGrow && is != was {
			err = errors.Join(err, fmt.Errorf("%s were %.0f, and are %.0f; these have come:\n%sand these have gone:\n%s", name, was, is,
				without(u.entries[name], before.entries[name]), without(before.entries[name], u.entries[name])))
		}
	}
	return err
}

// subnets returns each /64 in which the kernel's entries name an address, with one such entry.
func (u usage) subnets() map[netip.Prefix]string {
	found, address := map[netip.Prefix]string{}, regexp.MustCompile(`\b(3fff|fd[0-9a-f]{2}):[0-9a-f:]+`)
	for _, lines := range u.entries {
		for _, line := range lines {
			for _, text := range address.FindAllString(line, -1) {
				if addr, err := netip.ParseAddr(text); err == nil {
					found[netip.PrefixFrom(addr, 64).Masked()] = line
				}
			}
		}
	}
	return found
}

// strays finds what renumbering has left behind, which a count would miss on a host that has closed some channels.
func (u usage) strays(known map[netip.Prefix]string) (err error) {
	for subnet, line := range u.subnets() {
		if known[subnet] == "" {
			err = errors.Join(err, fmt.Errorf("nobody had %v at first, and it is still in: %s", subnet, strings.TrimSpace(line)))
		}
	}
	return err
}
