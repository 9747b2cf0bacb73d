package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
	"github.com/prometheus/procfs"
	"golang.org/x/net/bpf"
	"golang.org/x/net/ipv4"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/kernel"
)

// This file measures what a name server gains from more cores. dnsperf needs a core for
// each of the server's, so the load comes from a cheaper client, which shares them.

const (
	// floodClients is enough for the kernel's hash to spread them evenly.
	floodClients = 16
	// burst is how many queries one system call sends.
	burst = 64
	// answersAt is where a DNS header counts the answers.
	answersAt = 6
)

func (b *bench) cores(ctx context.Context) error {
	zone, _, err := b.writeZone(fewNames)
	if err != nil {
		return err
	}
	heading("name servers on more cores: thousand queries a second")
	for _, program := range []string{"nira", "knotd"} {
		var servers []*nameServer
		for _, cores := range []int{1, runtime.NumCPU()} {
			s, stop, err := b.serve(ctx, program, zone, fewNames, cores)
			if stop != nil {
				defer stop()
			}
			if err != nil {
				return err
			}
			s.name, servers = fmt.Sprintf("%s on %d", program, cores), append(servers, s)
		}
		for range b.runs {
			for _, s := range servers {
				if err := s.measure(func() (float64, error) { return s.flood(ctx) }); err != nil {
					return err
				}
			}
		}
		for _, s := range servers {
			floor(s.name, s.rates, 0)
			row(s.name+": µs of processor for each", s.costs, 0)
		}
		floor(program+", % of its rate on one", []float64{100 * median(servers[1].rates) / median(servers[0].rates)}, 0)
	}
	return nil
}

// flood returns the rate of replies. Reading each would cost as much as making it, so a
// filter checks them in the kernel, which counts those that it drops.
func (s *nameServer) flood(ctx context.Context) (float64, error) {
	bursts, err := packBursts(s.proofs)
	if err != nil {
		return 0, err
	}
	var conns []net.Conn
	answers := byte(3)
	if s.proofs {
		answers++
	}
	for range floodClients {
		dialer := net.Dialer{Control: kernel.SocketOption(unix.SOL_UDP, unix.UDP_SEGMENT, len(bursts[0])/burst)}
		conn, err := dialer.DialContext(ctx, "udp4", s.address.String())
		if err != nil {
			return 0, err
		}
		defer conn.Close()
		if err := dropGoodReplies(conn, answers); err != nil {
			return 0, err
		}
		conns = append(conns, conn)
	}
	var clients errgroup.Group
	var answered atomic.Uint64
	end := time.Now().Add(queryTime * time.Second)
	for _, conn := range conns {
		clients.Go(func() error {
			for reply := make([]byte, dns.MinMsgSize); time.Now().Before(end); {
				_, err := conn.Write(bursts[rand.IntN(len(bursts))])
				deadlineErr := conn.SetReadDeadline(time.Now().Add(50 * time.Millisecond))
				n, readErr := conn.Read(reply)
				if errors.Is(readErr, os.ErrDeadlineExceeded) {
					continue
				} else if err = cmp.Or(err, deadlineErr, readErr); err != nil {
					return fmt.Errorf("asking %s: %w", s.name, err)
				} else if reply[answersAt+1] != answers {
					return fmt.Errorf("%s gave a wrong reply: %x", s.name, reply[:n])
				}
				answered.Add(1)
			}
			return nil
		})
	}
	err = clients.Wait()
	proc, procErr := procfs.NewDefaultFS()
	sockets, listErr := proc.NetUDP()
	for _, socket := range sockets {
		if socket.RemAddr.Equal(s.address.Addr().AsSlice()) {
			answered.Add(*socket.Drops)
		}
	}
	return float64(answered.Load()) / queryTime, cmp.Or(err, procErr, listErr)
}

// packBursts asks for the names that have five digits, since the kernel cuts a burst
// into equal parts. Only the last query of each has an ID that is not 0.
func packBursts(proofs bool) ([][]byte, error) {
	const lowest = 10_000
	bursts := make([][]byte, (fewNames-lowest)/burst)
	for i, host := range rand.Perm(len(bursts) * burst) {
		query := new(dns.Msg).SetQuestion(fmt.Sprintf("host%d.%s.", lowest+host, benchZone), dns.TypeAAAA)
		if query.Id = uint16(i % burst / (burst - 1)); proofs {
			query.SetEdns0(1232, true)
		}
		packed, err := query.Pack()
		if err != nil {
			return nil, err
		}
		bursts[i/burst] = append(bursts[i/burst], packed...)
	}
	return bursts, nil
}

// dropGoodReplies lets through only the last of a burst, and any with another count of answers.
func dropGoodReplies(conn net.Conn, answers byte) error {
	const udpHeader = 8
	filter, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: udpHeader, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 0, SkipTrue: 3},
		bpf.LoadAbsolute{Off: udpHeader + answersAt, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(answers), SkipTrue: 1},
		bpf.RetConstant{Val: 0},
		bpf.RetConstant{Val: udpHeader + dns.MinMsgSize},
	})
	return cmp.Or(err, ipv4.NewPacketConn(conn.(*net.UDPConn)).SetBPF(filter))
}
