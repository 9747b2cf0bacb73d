package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/tipp"
)

// modes are the rules of a soak's pairs.
var modes = []string{"", "the client avoids", "--sealed", "--redundant", "the server avoids", "--verified --gamma 0.5", "a profile", ""}

const (
	// A pair's connections come from ports of its own, by which a tap knows them.
	firstPort, portsOfAPair = 10000, 2000
	soakPatience            = time.Minute
	// longestBackOff is how long Linux may wait to send again, on a connection that has long had no route.
	longestBackOff = 2 * time.Minute
)

// pair is two hosts, and the traffic between them.
type pair struct {
	internet
	number               int
	client, server, mode string
	to                   netip.Addr
	// chooser is the node that picks their route.
	chooser string
	// listed are the routes that it lists and the rule allows, and routes the domains that those really cross.
	listed, routes [][]string
	avoided        string
	inside         tap // the avoided domain
	outside        tap // the client, where the same packets must show
	seen           int
	dialled        int
	tcp, udp       *checked
}

func (s *soak) addPair(client, server, mode string) {
	p := &pair{internet: s.internet, number: len(s.pairs), client: client, server: server, mode: mode, chooser: client}
	if client == agentless {
		p.chooser = s.home[client]
		testbed.Eventually(s.t, func() (err error) {
			p.to, err = p.askRouteServer()
			return err
		})
	} else {
		s.until(client+" finds "+server, func() bool { return s.try(client, "nira ping -c1 "+server).ok })
		p.to = s.resolve(client, server)
	}
	switch mode {
	case "":
	case "the client avoids":
		p.avoid(s, client, server)
	case "the server avoids":
		p.avoid(s, server, client)
	case "a profile":
		s.setPolicy(client, fmt.Sprintf("  calls: {match: {names: [%s.nira.test], ports: [udp/%d]}, sealed: true, redundant: true, order: [latency]}\n", server, stream.Port))
	default:
		s.on(client, "nira use "+server+" "+mode)
	}
	p.listed = p.untilAllRoutes(nil)
	if p.routes = p.listed; client == roamer { // it knows nothing of what is above its uplinks
		p.routes = s.globalRoutes(client, server)
	}
	var err error
	if p.udp, err = p.dial("udp6", p.to); err == nil && client != agentless { // only an agent can move TCP
		p.tcp, err = p.dial("tcp6", p.to)
	}
	if err != nil {
		s.t.Fatal(err)
	}
	s.pairs = append(s.pairs, p)
}

// untilAllRoutes returns the allowed routes once every route has been up, and they are the former ones, if there were any.
// On a saturated machine some route is too slow for nearly every survey, so they need not all answer the same one.
func (p *pair) untilAllRoutes(former [][]string) (allowed [][]string) {
	answered := map[string]bool{}
	testbed.Eventually(p.t, func() (silent error) {
		allowed = nil
		for _, r := range p.internet.routes(p.chooser, p.server) {
			if p.client == roamer && r.Transit != "" {
				continue // it cannot know whether its uplink is above that valley
			}
			if key := fmt.Sprint(r.Path, r.Src, r.Dst); r.State == tipp.Up {
				answered[key] = true
			} else if !answered[key] {
				silent = fmt.Errorf("%v: %v is %s: %s", p, r.Path, r.State, r.Reason)
			}
			if !r.Path.Contains(addressing.Domain(p.avoided)) {
				allowed = append(allowed, names(r.Path))
			}
		}
		slices.SortFunc(allowed, slices.Compare)
		if len(allowed) == 0 || former != nil && !slices.EqualFunc(allowed, former, slices.Equal) {
			return fmt.Errorf("%v have the routes %v, and had %v", p, allowed, former)
		}
		return silent
	})
	return allowed
}

func names(path addressing.Path) (all []string) {
	for _, d := range path {
		all = append(all, string(d))
	}
	return all
}

// avoid picks a provider of the host's that the other can do without.
func (p *pair) avoid(s *soak, host, other string) {
	p.avoided = pick(s, withoutR2(s.providers[s.home[host]]))
	s.keepToKernel(p.avoided)
	s.on(host, "nira use "+other+" --avoid "+p.avoided)
	p.inside, p.outside = s.tap(p.avoided), s.tap(p.client)
}

func (p *pair) String() string {
	return fmt.Sprintf("%s and %s (%s %s)", p.client, p.server, p.mode, p.avoided)
}

func (p *pair) dial(network string, to netip.Addr) (*checked, error) {
	from := netip.AddrPortFrom(netip.IPv6Unspecified(), uint16(firstPort+p.number*portsOfAPair+min(p.dialled, 2+p.dialled%(portsOfAPair-2))))
	dialer := net.Dialer{Timeout: soakPatience, KeepAlive: -1, LocalAddr: net.TCPAddrFromAddrPort(from)}
	if p.dialled++; network == "udp6" {
		dialer.LocalAddr = net.UDPAddrFromAddrPort(from)
	}
	c := &checked{datagrams: network == "udp6"}
	if err := p.ns(p.client).Run(func() (err error) {
		c.conn, err = dialer.Dial(network, netip.AddrPortFrom(to, stream.Port).String())
		return err
	}); err != nil {
		return nil, err
	}
	context.AfterFunc(p.t.Context(), func() { _ = c.conn.Close() })
	go c.send()
	go c.receive()
	return c, nil
}

// carries waits for the echoes of data that has yet to be sent.
func (p *pair) carries() error {
	var err error
	if p.client == agentless {
		err = p.carriesWithNoAgent()
	} else if err = errors.Join(p.udp.flows(soakPatience), p.tcp.flows(soakPatience+longestBackOff)); err == nil {
		err = p.connects(p.to, soakPatience)
	}
	if err != nil {
		flows := fmt.Sprintf("grep -E (SYN_|udp).*port=%d /proc/net/nf_conntrack", stream.Port)
		return fmt.Errorf("%v: %w\n%s", p, err, strings.Join([]string{
			p.try(p.chooser, flows).out, p.try(p.server, flows).out, p.try(p.server, "nira expose").out,
			p.try(p.chooser, "nira routes "+p.server).out, p.try(p.chooser, "nira status").out,
		}, "\n"))
	}
	return nil
}

func (p *pair) connects(to netip.Addr, patience time.Duration) error {
	fresh, err := p.dial("tcp6", to)
	if err != nil {
		return err
	}
	defer fresh.conn.Close()
	return fresh.flows(patience)
}

// carriesWithNoAgent tries again, since a connection is then lost with the route that it has opened on.
// The UDP flow must last for as long as the server has its address.
func (p *pair) carriesWithNoAgent() error {
	for start := time.Now(); ; time.Sleep(200 * time.Millisecond) {
		to, err := p.askRouteServer()
		if err == nil {
			err = p.connects(to, soakPatience/10)
		}
		if err == nil && !slices.ContainsFunc(p.status(p.server).Addresses, func(a api.Address) bool { return a.Address == p.to }) {
			var fresh *checked
			if fresh, err = p.dial("udp6", to); err == nil {
				_ = p.udp.conn.Close()
				p.to, p.udp = to, fresh
			}
		}
		if err == nil {
			err = p.udp.flows(soakPatience / 10)
		}
		if err == nil || errors.Is(err, errWrong) || time.Since(start) > soakPatience {
			return err
		}
	}
}

// unharmed checks what must hold even while there is no route.
func (p *pair) unharmed() error {
	err := p.udp.harm()
	if p.tcp != nil {
		err = errors.Join(err, p.tcp.harm())
	}
	if p.avoided != "" {
		if p.seen += p.packetsAt(p.outside); p.seen == 0 {
			err = errors.Join(err, errors.New("a tap does not know their packets"))
		} else if strays := p.packetsAt(p.inside); strays > 0 {
			err = errors.Join(err, fmt.Errorf("%d packets have entered %s", strays, p.avoided))
		}
	}
	if err != nil {
		return fmt.Errorf("%v: %w", p, err)
	}
	return nil
}

func (p *pair) packetsAt(t tap) (count int) {
	t.drain(false, func(packet []byte, _ int) {
		if _, from, to := portsOf(packet); min(from, to) == stream.Port && (int(max(from, to))-firstPort)/portsOfAPair == p.number {
			count++
		}
	})
	return count
}

func (p *pair) finish() string {
	text := fmt.Sprintf("%v: %d connections, %d of %d messages by UDP", p, p.dialled-1, p.udp.echoes.Load(), p.udp.sent.Load())
	if p.tcp != nil {
		text += fmt.Sprintf(", and %d on the first connection", p.tcp.echoes.Load())
	}
	return text
}
