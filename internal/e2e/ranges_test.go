package e2e

import (
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel/nft"
)

// Ranges touch one another, and each change splits, joins or moves some.
func TestRangedSetsFollowEachUpdate(t *testing.T) {
	reserve(t)
	const firstPort, size, numbers = 9000, 24, 3
	n, random := scratchNamespace(t), rand.New(rand.NewPCG(1, 2))
	var conn *nftables.Conn
	var socket int
	if err := n.Run(func() (err error) {
		if conn, _, err = nft.Dial(); err == nil {
			socket, err = unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		}
		return err
	}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = conn.CloseLasting(), unix.Close(socket) })
	inNamespace(t, n, "", "ip", "route", "add", "local", "fd00::/64", "dev", "lo")
	address := func(i int) []byte { return []byte{0: 0xfd, 15: byte(i)} }
	// Each port has a number, or 0 for none. Each number has some addresses.
	var ports [size]int
	var addresses [numbers + 1][size]int
	runs := func(values [size]int, each func(value, start, end int)) {
		for start, end := 0, 1; end <= size; end++ {
			if end == size || values[end] != values[start] {
				if values[start] != 0 {
					each(values[start], start, end)
				}
				start = end
			}
		}
	}
	var last nft.Table
	for round := range 200 {
		for _, values := range []*[size]int{&ports, &addresses[1+random.IntN(numbers)]} {
			for range 1 + random.IntN(3) {
				start, value := random.IntN(size), random.IntN(numbers+1)
				for i := range values[start:min(size, start+1+random.IntN(6))] {
					values[start+i] = value
				}
			}
		}
		byPort := nft.Set{Name: "ports", Type: nftables.MustConcatSetType(nftables.TypeInetProto, nftables.TypeInetService), Value: nftables.TypeMark, Ranged: true}
		byAddress := nft.Set{Name: "addresses", Type: nftables.MustConcatSetType(nftables.TypeMark, nftables.TypeIP6Addr), Ranged: true}
		port := func(i int) []byte {
			return []byte{unix.IPPROTO_UDP, 0, 0, 0, byte((firstPort + i) >> 8), byte(firstPort + i), 0, 0}
		}
		runs(ports, func(number, start, end int) { byPort.PutRange(nft.Number(number), port(start), port(end)) })
		for number, values := range addresses {
			runs(values, func(_, start, end int) {
				byAddress.PutRange(nil, append(nft.Number(number), address(start)...), append(nft.Number(number), address(end)...))
			})
		}
		rule := nft.When(nft.FromMap(byPort.Name, nft.Known(expr.MetaKeyL4PROTO), nft.Transport(2, 2)), nft.InSet(byAddress.Name, nft.Found{}, nft.Destination()), nft.Drop())
		next := nft.Table{Sets: []nft.Set{byPort, byAddress}, Chains: []nft.Chain{{Name: "out", Type: nftables.ChainTypeFilter, Hook: nftables.ChainHookOutput, Rules: []nft.Rule{rule}}}}
		if err := nft.Update(conn, "ranges", last, next); err != nil {
			t.Fatalf("round %d: %v", round, err)
		}
		last = next
		for p, number := range ports {
			for a, value := range addresses[number] {
				err := unix.Sendto(socket, nil, 0, &unix.SockaddrInet6{Port: firstPort + p, Addr: [16]byte(address(a))})
				if errors.Is(err, unix.EPERM) != (value != 0) {
					t.Fatalf("round %d: port %d of %v, address %d of %v: %v", round, p, ports, a, addresses[number], err)
				}
			}
		}
	}
	inNamespace(t, n, "", "nft", "list", "ruleset")
}
