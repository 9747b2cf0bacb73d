package e2e

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/lab/namespace"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
	"github.com/nira/nira/internal/topology"
)

// This file is what the tests of the agent share.

const example = topology.Small

// echoing starts a lab in which Alice echoes.
func echoing(t *testing.T, topology string) internet { return start(t, topology).echo() }

func (n internet) echo() internet {
	testbed.Need(n.t, "curl", "socat")
	if err := stream.Serve(n.t.Context(), n.ns("alice")); err != nil {
		n.t.Fatal(err)
	}
	return n
}

func (n internet) ns(node string) namespace.Namespace { return n.Namespace(addressing.Domain(node)) }

func (n internet) resolve(node, name string) netip.Addr {
	n.t.Helper()
	return netip.MustParseAddr(strings.TrimSpace(n.on(node, "nira resolve "+name)))
}

// flow is a stream from Bob to Alice.
type flow struct {
	*stream.Stream
	t *testing.T
}

func (n internet) flow(kind stream.Kind) flow {
	n.t.Helper()
	s, err := stream.Start(n.ns("bob"), kind, n.resolve("bob", alice))
	if err != nil {
		n.t.Fatal(err)
	}
	f := flow{s, n.t}
	f.lives("at the start")
	return f
}

func (f flow) lives(when string) {
	f.t.Helper()
	if !f.Flowing(20, 30*time.Second) {
		f.t.Fatalf("the stream is silent %s", when)
	}
}

// talker is a stock program whose output echoes its input.
type talker struct {
	t     *testing.T
	in    io.Writer
	lines chan string
	said  int
}

// background starts a command on a node. The lab's end is the command's.
func (n internet) background(node, line string) (*exec.Cmd, *talker) {
	command := n.labCommand("exec " + node + " -- " + line)
	in, _ := command.StdinPipe()
	out, _ := command.StdoutPipe()
	if err := command.Start(); err != nil {
		n.t.Fatal(err)
	}
	talk := &talker{t: n.t, in: in, lines: make(chan string, 10000)}
	go func() {
		for lines := bufio.NewScanner(out); lines.Scan(); {
			talk.lines <- lines.Text()
		}
		_ = command.Wait()
	}()
	return command, talk
}

// socat connects Bob to Alice's echo, as "TCP6" or "UDP6", under an optional command.
func (n internet) socat(under, protocol string) *talker {
	_, talk := n.background("bob", fmt.Sprintf("%s socat - %s:%s:%d", under, protocol, alice, stream.Port))
	talk.echoes()
	return talk
}

// prints waits for a new line that has some text.
func (t *talker) prints(text string, prompt func()) {
	t.t.Helper()
	var seen []string
	testbed.Eventually(t.t, func() error {
		for prompt(); len(t.lines) > 0; {
			if seen = append(seen, <-t.lines); strings.Contains(seen[len(seen)-1], text) {
				return nil
			}
		}
		return fmt.Errorf("the program does not print %q; its last lines are:\n%s", text, strings.Join(seen[max(0, len(seen)-20):], "\n"))
	})
}

func (t *talker) echoes() {
	t.t.Helper()
	t.said++
	line := fmt.Sprintf("line %d.", t.said)
	t.prints(line, func() { fmt.Fprintln(t.in, line) })
}

// tap sees the packets on a node's interfaces.
type tap int

func (n internet) tap(node string) tap { return tapIn(n.t, n.ns(node)) }

func tapIn(t *testing.T, in namespace.Namespace) tap {
	var fd int
	if err := in.Run(func() (err error) {
		if fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(bigEndian(unix.ETH_P_ALL))); err != nil {
			return err
		}
		return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20)
	}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Close(fd) })
	return tap(fd)
}

func bigEndian(n uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n))
}

// drain returns the packets since the last call, that have come in or else gone out.
func (t tap) drain(out bool, each func(packet []byte, device int)) {
	for buffer := make([]byte, 2048); ; {
		size, source, err := unix.Recvfrom(int(t), buffer, 0)
		if err != nil {
			return
		} else if link := source.(*unix.SockaddrLinklayer); (link.Pkttype == unix.PACKET_OUTGOING) == out && size >= 40 {
			each(buffer[:size], link.Ifindex)
		}
	}
}

const overTCP, overUDP = unix.IPPROTO_TCP, unix.IPPROTO_UDP

// portsOf returns zeros for a packet that is neither TCP nor UDP.
func portsOf(packet []byte) (protocol byte, source, destination uint16) {
	if len(packet) < 44 || packet[6] != overTCP && packet[6] != overUDP {
		return 0, 0, 0
	}
	return packet[6], binary.BigEndian.Uint16(packet[40:]), binary.BigEndian.Uint16(packet[42:])
}

// ports counts the packets that have come to a port, and from it.
func (t tap) ports(port uint16) (to, from int) {
	t.drain(false, func(packet []byte, _ int) {
		_, source, destination := portsOf(packet)
		if destination == port {
			to++
		}
		if source == port {
			from++
		}
	})
	return to, from
}

// through waits until what an action sends to a port crosses one domain in both
// directions, and not another in either.
func (n internet) through(domain, not string, port uint16, action func()) {
	n.t.Helper()
	taken, other := n.tap(domain), n.tap(not)
	testbed.Eventually(n.t, func() error {
		action()
		to, from := taken.ports(port)
		if strayTo, strayFrom := other.ports(port); to == 0 || from == 0 || strayTo+strayFrom > 0 {
			return fmt.Errorf("%s has carried %d and %d packets, and %s %d and %d", domain, to, from, not, strayTo, strayFrom)
		}
		return nil
	})
}

func (n internet) channels(node string, keep func(api.Channel) bool) []api.Channel {
	return slices.DeleteFunc(n.status(node).Channels, func(c api.Channel) bool { return !keep(c) })
}

func (n internet) dial(node, network string, to netip.Addr, port uint16) net.Conn {
	n.t.Helper()
	conn, err := stream.Dial(n.ns(node), network, to, port)
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// echo sends a message, and waits a while for it to come back whole.
func echo(conn net.Conn, size int) error {
	message := []byte(strings.Repeat(fmt.Sprint(size, " "), size)[:size])
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	if _, err := conn.Write(message); err != nil {
		return err
	}
	for back := make([]byte, size+1); ; {
		if n, err := conn.Read(back); err != nil || slices.Equal(back[:n], message) {
			return err
		}
	}
}
