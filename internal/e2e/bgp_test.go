package e2e

import (
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
)

// nextBGP returns the type of the next message, or 0 if the connection has ended.
func nextBGP(t *testing.T, conn net.Conn) uint8 {
	t.Helper()
	_ = conn.SetDeadline(time.Now().Add(10 * time.Second))
	raw, header := make([]byte, bgp.BGP_HEADER_LENGTH), bgp.BGPHeader{}
	if _, err := io.ReadFull(conn, raw); err != nil || header.DecodeFromBytes(raw) != nil {
		return 0
	}
	_, _ = io.CopyN(io.Discard, conn, int64(header.Len)-bgp.BGP_HEADER_LENGTH)
	return header.Type
}

// If each end kept the connection that it had dialled, both would wait for ever.
func TestBGPConnectionsThatCrossLeaveOneSession(t *testing.T) {
	n := start(t, "domains:\n  Low: {core: true}\n  High: {core: true}\n")
	n.lab("kill High")
	var theirs, ours net.Conn
	n.inside("High", func() error {
		listener, err := net.ListenTCP("tcp6", &net.TCPAddr{Port: bgp.BGP_PORT})
		if err != nil {
			return err
		}
		defer listener.Close()
		_ = listener.SetDeadline(time.Now().Add(30 * time.Second))
		if theirs, err = listener.Accept(); err == nil {
			ours, err = net.DialTCP("tcp6", nil, &net.TCPAddr{IP: theirs.RemoteAddr().(*net.TCPAddr).IP, Port: bgp.BGP_PORT, Zone: "Low"})
		}
		return err
	})
	defer theirs.Close()
	defer ours.Close()
	if nextBGP(t, theirs) != bgp.BGP_MSG_OPEN || nextBGP(t, ours) != bgp.BGP_MSG_OPEN {
		t.Fatal("the border did not open both connections")
	}
	capabilities := bgp.NewOptionParameterCapability([]bgp.ParameterCapabilityInterface{bgp.NewCapFourOctetASNumber(4_200_000_002)})
	open, _ := bgp.NewBGPOpenMessage(bgp.AS_TRANS, 9, netip.MustParseAddr("254.0.0.1"), []bgp.OptionParameterInterface{capabilities})
	raw, _ := open.Serialize() //nolint:misspell // the library's name
	_, _ = theirs.Write(raw)
	if nextBGP(t, theirs) == bgp.BGP_MSG_KEEPALIVE {
		t.Fatal("the border kept its own connection, though ours has the higher identifier")
	}
	if _, _ = ours.Write(raw); nextBGP(t, ours) != bgp.BGP_MSG_KEEPALIVE {
		t.Fatal("the border did not keep our connection")
	}
}
