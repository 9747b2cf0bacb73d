package lab

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/lab/wire"
)

const (
	// maxPacket is the greatest MTU of a link.
	maxPacket = 9000
	maxDelay  = 10 * time.Second
)

// Harm is what a domain does to the packets that it forwards. A packet must
// match each selector that is set. The zero Harm drops them all.
type Harm struct {
	// Port is the source's or the destination's, as in 5004, udp/5004 or tcp/443.
	Port string `json:"port,omitempty"`
	// Larger picks the IPv6 packets of more than so many bytes.
	Larger int `json:"larger,omitempty"`
	// Source is a prefix, an address or a node.
	Source string `json:"source,omitempty"`
	// Percent picks at random.
	Percent float64 `json:"percent,omitempty"`

	// Packets are dropped, unless one of these is set.
	Corrupt   bool          `json:"corrupt,omitempty"`
	Duplicate bool          `json:"duplicate,omitempty"`
	Delay     time.Duration `json:"delay_ns,omitempty"`
}

// String says what the domain does, as in "drops 30% of packets on port udp/5004".
func (h Harm) String() string {
	if h == (Harm{}) {
		return "forwards nothing"
	}
	text := "drops "
	switch {
	case h.Corrupt:
		text = "corrupts "
	case h.Duplicate:
		text = "duplicates "
	case h.Delay != 0:
		text = "delays "
	}
	if h.Percent != 0 {
		text += fmt.Sprintf("%g%% of ", h.Percent)
	}
	if text += "packets"; h.Larger != 0 {
		text += fmt.Sprintf(" over %d bytes", h.Larger)
	}
	if h.Source != "" {
		text += " from " + h.Source
	}
	if h.Port != "" {
		text += " on port " + h.Port
	}
	if h.Delay != 0 {
		text += " by " + h.Delay.String()
	}
	return text
}

// trap checks a harm, and returns it in the wire's terms, but for its source.
func (h Harm) trap() (t wire.Trap, err error) {
	t = wire.Trap{Larger: h.Larger, Share: h.Percent / 100, Duplicate: h.Duplicate, Relayed: h.Corrupt || h.Delay != 0}
	inRange := h.Percent == 0 || h.Percent >= 0.001 && h.Percent <= 100 // and so not NaN
	switch {
	case h.Corrupt && h.Delay != 0, h.Duplicate && t.Relayed:
		err = errors.New("give only one of --corrupt, --duplicate and --delay")
	case h.Larger != 0 && (h.Larger < wire.HeaderSize || h.Larger >= maxPacket):
		err = fmt.Errorf("--larger %d is not valid; use the size of an IPv6 packet, from %d to %d bytes", h.Larger, wire.HeaderSize, maxPacket-1)
	case !inRange:
		err = fmt.Errorf("--percent %g is not valid; use 0.001 to 100", h.Percent)
	case h.Delay < 0 || h.Delay > maxDelay:
		err = fmt.Errorf("--delay %s is not valid; use up to %s, such as 200ms", h.Delay, maxDelay)
	case h.Port != "":
		t.Protocols, t.Port, err = parsePort(h.Port)
	}
	return t, err
}

func parsePort(text string) (protocols []byte, port uint16, err error) {
	number := strings.ToLower(text)
	protocols = []byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP}
	if name, rest, named := strings.Cut(number, "/"); named {
		protocols, number = map[string][]byte{"tcp": {unix.IPPROTO_TCP}, "udp": {unix.IPPROTO_UDP}}[name], rest
	}
	n, err := strconv.ParseUint(number, 10, 16)
	if err != nil || n == 0 || protocols == nil {
		return nil, 0, fmt.Errorf("--port %.70q is not valid; use 1 to 65535, as in 5004, udp/5004 or tcp/443", text)
	}
	return protocols, uint16(n), nil
}
