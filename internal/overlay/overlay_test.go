package overlay

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/tipp"
)

func sample() Invitation {
	return Invitation{From: "Hub", To: "Shop", As: tipp.Customer, Key: keys.Public{1}, Secret: Secret{2}, Addresses: []config.Endpoint{"192.0.2.1:6474"}, Expires: 1}
}

func TestAnInvitationSurvivesMailAndNoOtherChange(t *testing.T) {
	text := sample().Encode()
	if got, err := ParseInvitation(" " + text[:40] + "\r\n " + text[40:] + "\n"); err != nil || !reflect.DeepEqual(got, sample()) {
		t.Errorf("got %+v, %v", got, err)
	}
	for i := range len(text) - 1 { // the last character has spare bits
		other := map[bool]string{true: "B", false: "A"}[text[i] == 'A']
		for _, bad := range []string{text[:i], text[:i] + other + text[i+1:]} {
			if _, err := ParseInvitation(bad); err == nil {
				t.Fatalf("%s passes for %s", bad, text)
			}
		}
	}
	for name, spoil := range map[string]func(*Invitation){
		"a name":     func(i *Invitation) { i.From = "\x1b[2J" },
		"a provider": func(i *Invitation) { i.As = tipp.Provider },
		"no address": func(i *Invitation) { i.Addresses = nil },
		"a group":    func(i *Invitation) { i.Addresses[0] = "224.0.0.1" },
		"too many":   func(i *Invitation) { i.Addresses = slices.Repeat(i.Addresses, config.MaxEndpoints+1) },
	} {
		i := sample()
		spoil(&i)
		if _, err := ParseInvitation(i.Encode()); err == nil || !strings.Contains(err.Error(), "damaged") {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzParseInvitation(f *testing.F) {
	f.Add(sample().Encode())
	f.Fuzz(func(t *testing.T, text string) {
		if i, err := ParseInvitation(text); err == nil && !i.Agreement("").Dials() {
			t.Errorf("%+v has nowhere to dial", i)
		}
	})
}

func TestPacketsComeThroughAnyPathInAnyOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var sender, receiver framer
		var sent, got, datagrams [][]byte
		limit := rapid.IntRange(smallestPacket-40, 1452).Draw(t, "limit")
		for i, size := range rapid.SliceOfN(rapid.IntRange(40, MTU), 1, 16).Draw(t, "sizes") {
			sent = append(sent, append([]byte{0x60}, bytes.Repeat([]byte{byte(i)}, size-1)...))
			sender.pack(sent[i], func(datagram []byte) bool {
				if len(datagram) <= limit {
					datagrams = append(datagrams, slices.Clone(datagram))
				}
				return len(datagram) <= limit
			})
		}
		for _, datagram := range rapid.Permutation(datagrams).Draw(t, "order") {
			if packet := receiver.unpack(datagram); packet != nil {
				got = append(got, packet)
			}
		}
		if slices.SortFunc(got, bytes.Compare); !reflect.DeepEqual(got, sent) {
			t.Fatalf("%d packets were sent, and %d others came", len(sent), len(got))
		}
	})
}

func FuzzUnpack(f *testing.F) {
	f.Add([]byte{kindPiece, 0, 0, 0, 1, 0, 2, 0x60}, append([]byte{kindPiece, 0, 0, 0, 1, 1, 2}, make([]byte, 40)...))
	f.Add(append([]byte{0x45}, make([]byte, 60)...), []byte{kindPiece, 0, 0, 0, 1, 9, 2, 0})
	f.Fuzz(func(t *testing.T, first, second []byte) {
		var receiver framer
		for _, datagram := range [][]byte{first, second} {
			if packet := receiver.unpack(datagram); packet != nil && (packet[0]>>4 != 6 || len(packet) > MTU) {
				t.Errorf("%x would reach the kernel", packet)
			}
		}
	})
}

func TestOnlyLostProbesOnALivePathMeanThatItHasNarrowed(t *testing.T) {
	var g gauge
	g.sent(100)
	if probe, _ := g.tick(true); probe {
		t.Error("an idle link is probed")
	}
	narrows := func(ticks int, heard bool) (narrowed bool) {
		g.sent(MTU)
		for range ticks {
			_, narrowed = g.tick(heard)
		}
		g.answered()
		return narrowed
	}
	if narrows(1000, false) || narrows(maxUnanswered, true) || !narrows(maxUnanswered+1, true) {
		t.Error("silence or loss is taken for a narrow path, or a narrow path is not")
	}
}

func TestDatagramsArriveWhetherOrNotADeviceTakesTrains(t *testing.T) {
	for _, refusal := range []error{nil, unix.EIO, unix.EINVAL} {
		from, fromErr := openSocket(0)
		to, err := openSocket(0)
		if err != nil || fromErr != nil {
			t.Fatal(err, fromErr)
		}
		write, queued, trains := from.write, make(chan struct{}), 0
		from.write = func(data, control []byte, to netip.AddrPort) (int, int, error) {
			if <-queued; len(control) > 0 {
				if trains++; refusal != nil {
					return 0, 0, refusal
				}
			}
			return write(data, control, to)
		}
		path := newPath(netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), uint16(to.LocalAddr().(*net.UDPAddr).Port)), netip.Addr{})
		datagram := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, 300-i%10/9*100) }
		for i := range 100 {
			_, _ = from.WriteTo(datagram(i), path)
		}
		close(queued)
		_, _ = from.Close(), to.SetReadDeadline(time.Now().Add(30*time.Second))
		for i, got := 0, make([]byte, 1500); i < 100; i++ {
			if n, _, err := to.ReadFrom(got); err != nil || !bytes.Equal(got[:n], datagram(i)) {
				t.Fatalf("with %v, datagram %d is %x: %v", refusal, i, got[:n], err)
			}
		}
		if _ = to.Close(); trains == 0 || (trains == 1) != errors.Is(refusal, unix.EIO) {
			t.Errorf("with %v, %d trains were tried", refusal, trains)
		}
	}
}
