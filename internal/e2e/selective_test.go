package e2e

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/lab"
	"github.com/nira/nira/internal/stream"
	"github.com/nira/nira/internal/testbed"
)

// volley is a train of datagrams to Alice's plain address. It leaves in one
// piece, with unfinished checksums, as TCP's segments do.
type volley struct {
	from         string
	source, port int
	size         int // of each IPv6 packet
}

const train = 40

// land sends a volley, and returns how many of its datagrams Alice's socket gets, and when the first came.
// It waits for those that are expected, and then a little for any more.
func (n internet) land(v volley, expected int) (got int, first time.Duration) {
	n.t.Helper()
	var in, out *net.UDPConn
	to := &net.UDPAddr{IP: n.status("alice").Addresses[0].Address.AsSlice(), Port: v.port}
	from := &net.UDPAddr{IP: n.status(v.from).Addresses[0].Address.AsSlice(), Port: v.source}
	whenFree(n.t, n.ns("alice"), func() (err error) { in, err = net.ListenUDP("udp6", to); return err })
	defer in.Close()
	whenFree(n.t, n.ns(v.from), func() (err error) { out, err = net.DialUDP("udp6", from, to); return err })
	defer out.Close()
	payload, start := v.size-48, time.Now()
	raw, _ := out.SyscallConn()
	var err error
	_ = raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, payload) })
	if _, failed := out.Write(make([]byte, train*payload)); err != nil || failed != nil {
		n.t.Fatal(err, failed)
	}
	for buffer := make([]byte, v.size); ; got++ {
		_ = in.SetReadDeadline(time.Now().Add(map[bool]time.Duration{true: 20 * time.Second, false: 50 * time.Millisecond}[got < expected]))
		if _, err := in.Read(buffer); err != nil {
			return got, first
		} else if got == 0 {
			first = time.Since(start)
		}
	}
}

func (n internet) badChecksums(node string) int { return snmp6(n.t, n.ns(node), "Udp6InCsumErrors") }

func TestADomainHarmsJustTheChosenPackets(t *testing.T) {
	t.Parallel()
	for _, backEnd := range []string{"kernel", "xdp"} {
		t.Run(backEnd, func(t *testing.T) {
			n := echoing(t, "forwarding: "+backEnd+strings.Replace(oneRoute, "hosts: {", "hosts: {carol: {domain: N1}, dave: {domain: B1}, ", 1))
			call, reply, other := volley{"bob", 4000, 5004, 200}, volley{"bob", 5004, 4000, 200}, volley{"bob", 4000, 4001, 200}
			large, carols, daves := volley{"bob", 4000, 5004, 201}, volley{"carol", 4000, 5004, 200}, volley{"dave", 4000, 5004, 200}
			bob := n.status("bob").Addresses[0].Address
			for line, want := range map[string]map[volley]int{
				"B1 --port 5004":                           {call: 0, reply: 0, other: train},
				"N3 --port udp/5004":                       {call: 0, other: train}, // on its LAN
				"B1 --port tcp/5004":                       {call: train},
				"B1 --larger 200":                          {call: train, large: 0},
				"B1 --source bob":                          {call: 0, carols: train},
				"B1 --source " + bob.String():              {call: 0, carols: train},
				"B1 --source " + bob.String() + "/64":      {carols: 0, daves: train},
				"B1 --source R1":                           {call: 0, carols: 0, daves: train},
				"B1 --source bob --port 5004 --larger 200": {large: 0, call: train, {"carol", 4000, 5004, 201}: train, {"bob", 4000, 4001, 201}: train},
				"B1 --duplicate":                           {call: 2 * train, {"B1", 4000, 5004, 200}: train},
			} {
				n.lab("blackhole " + line)
				for v, count := range want {
					if got, _ := n.land(v, count); got != count {
						t.Errorf("%s: of %+v, %d arrived, and not %d", line, v, got, count)
					}
				}
				n.lab("heal " + line[:2])
			}

			n.lab("blackhole B1 --port 5004 --corrupt")
			before := n.badChecksums("alice")
			if got, _ := n.land(call, 0); got != 0 {
				t.Errorf("%d corrupt datagrams were accepted", got)
			}
			n.until("Alice counts the bad checksums", func() bool { return n.badChecksums("alice") > before })

			// This is the way of the bench, which is not the program that the relay needs.
			const delay = 300 * time.Millisecond
			if err := n.Harm("B1", lab.Harm{Port: "5004", Delay: delay}); err != nil {
				t.Fatal(err)
			}
			if got, first := n.land(call, train); got != train || first < delay {
				t.Errorf("%d were delayed, by %s", got, first)
			}

			// Both ports match, and still each packet has one chance.
			n.lab("blackhole B1 --port 5004 --percent 30")
			testbed.Eventually(t, func() error {
				total := 0
				for range 10 {
					got, _ := n.land(volley{"bob", 5004, 5004, 200}, 1)
					if total += got; got == 0 {
						t.Fatal("a whole train was lost")
					}
				}
				if total < 250 || total > 310 { // the deviation is 9
					return fmt.Errorf("%d of 400 arrived", total)
				}
				return nil
			})

			n.tcpIsSifted()
			n.lab("heal")
			if got, _ := n.land(call, train); got != train {
				t.Errorf("%d arrived after healing", got)
			}
			n.inside("_wire", func() error {
				all, err := net.Interfaces()
				for _, i := range all {
					if strings.Contains(i.Name, "-") {
						t.Errorf("%s is left", i.Name)
					}
				}
				return err
			})
		})
	}
}

// tcpIsSifted checks TCP, whose segments a wire joins again under XDP.
func (n internet) tcpIsSifted() {
	to := n.status("alice").Addresses[0].Address
	n.lab("blackhole B1 --larger 1500")
	conn := n.dial("bob", "tcp6", to, stream.Port)
	arrived := n.tap("alice")
	if _, err := conn.Write(make([]byte, 60000)); err != nil {
		n.t.Fatal(err)
	}
	_ = conn.SetReadDeadline(time.Now().Add(20 * time.Second))
	if _, err := io.ReadFull(conn, make([]byte, 60000)); err != nil {
		n.t.Errorf("a train of segments was taken for a large packet: %v", err)
	}

	n.lab(fmt.Sprintf("blackhole B1 --port tcp/%d --corrupt", stream.Port))
	arrived.ports(stream.Port)
	if err := echo(conn, 5000); err == nil {
		n.t.Error("corrupt segments were accepted")
	}
	n.until("the corrupt segments arrive", func() bool { count, _ := arrived.ports(stream.Port); return count > 0 })
}

func TestAHostAsASourceMeansItsLocatorsToo(t *testing.T) {
	n := echoing(t, oneRoute)
	conn := n.dial("bob", "udp6", n.resolve("bob", alice), stream.Port)
	testbed.Eventually(t, func() error { return echo(conn, 100) })
	n.lab("blackhole B1 --duplicate --source bob.nira.test")
	plain, arrived := n.status("bob").Addresses[0].Address, n.tap("alice")
	n.until("a locator's packet arrives twice", func() bool {
		_ = echo(conn, 100)
		copies := 0
		arrived.drain(false, func(packet []byte, _ int) {
			if source := netip.AddrFrom16([16]byte(packet[8:])); source != plain && len(packet) == 148 && binary.BigEndian.Uint16(packet[42:]) == stream.Port {
				copies++
			}
		})
		return copies == 2
	})
}

func TestALabSaysWhatADomainDoes(t *testing.T) {
	n := start(t, oneRoute)
	const does = "delays 30% of packets on port udp/5004 by 200ms"
	n.lab("cut B1 R1")
	n.lab("blackhole b1 --port udp/5004 --percent 30 --delay 200ms")
	n.lab("heal B1 R1")
	for flags, why := range map[string]string{
		"--port 70000": "1 to 65535", "--percent 0": "cannot be zero", "--delay 0s": "cannot be zero", "--source=": "or empty", "--delay 5": "with its unit",
		"--source bobb": `did you mean "bob"?`, "--source 192.0.2.1": "IPv6", "--source 3fff::/200": "IPv6", "--corrupt --duplicate": "only one",
	} {
		run(n.labCommand("blackhole B1 "+flags)).fails(t, why)
	}
	testbed.Contains(t, n.lab("status"), "B1 "+does+".")
	b1 := func() lab.Node { return decode[lab.Status](t, n.lab("status --json")).Nodes[0] }
	if got := b1(); !got.Blackhole || got.Does != does || got.Harm != (lab.Harm{Port: "udp/5004", Percent: 30, Delay: 200 * time.Millisecond}) {
		t.Errorf("B1 is %+v", got)
	}
	p := browse(t, n.labCommand("web"))
	p.shows(".vertex.down", does)
	p.click(`.map [data-id="b1"]`, "")
	p.click(".actions button", "Heal")
	n.until("B1 is healed", func() bool { return b1().Does == "" })
}
