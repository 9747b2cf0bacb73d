package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/internal/transport"
	"github.com/nira/nira/tipp"
)

// standIns are many customers in one process. Each runs TIPP's own speaker on a connection of
// its own, and forwards nothing. Whenever all have the same number of working chains, a line
// gives that number and the time.
type standIns struct {
	endpoint *transport.Endpoint

	mu            sync.Mutex
	count         int
	havingWorking map[int]int
}

type standIn struct {
	mu      sync.Mutex
	speaker *speaker.Speaker
	conn    *transport.Conn
	working int
}

func runStandIns(ctx context.Context, count int, keyFile string) error {
	key, err := keys.Load(keyFile)
	if err != nil {
		return err
	}
	all := &standIns{count: count, havingWorking: map[int]int{0: count}}
	if all.endpoint, err = transport.Listen(key, func(netip.Addr) bool { return true }); err != nil {
		return err
	}
	defer all.endpoint.Close()
	byLink := map[string]*standIn{}
	for i := range count {
		s := &standIn{speaker: speaker.New(speaker.Config{Domain: addressing.Domain(customerName(i)), SlotBits: 4, Budget: speaker.Budget{Global: 8, Peering: 8}})}
		if err := s.speaker.Add(speaker.Neighbour{Name: "R1", Relationship: tipp.Provider}, speaker.Memory{}); err != nil {
			return err
		}
		byLink[customerName(i)] = s
		go all.dial(ctx, s, netip.AddrPortFrom(linkLocal(i+1, 1).WithZone(customerName(i)), tipp.Port))
	}
	fmt.Println("listening")
	for {
		conn, err := all.endpoint.Accept(ctx)
		if err != nil {
			return err
		}
		go all.converse(byLink[conn.Remote.Addr().Zone()], conn)
	}
}

// dial tries every 5 s, as a border does that has long been without its provider.
func (all *standIns) dial(ctx context.Context, s *standIn, border netip.AddrPort) {
	const every = 5 * time.Second
	for wait := rand.N(every); loop.Sleep(ctx, wait); wait = every {
		s.mu.Lock()
		connected := s.conn != nil
		if s.mu.Unlock(); connected {
			continue
		} else if conn, err := all.endpoint.Dial(ctx, border); err == nil {
			all.converse(s, conn)
		}
	}
}

func (all *standIns) converse(s *standIn, conn *transport.Conn) {
	hello := s.speaker.Config().HelloTo(speaker.Neighbour{Name: "R1", Relationship: tipp.Provider})
	conn.Send(hello)
	_, err := conn.Hello(hello)
	if err == nil {
		all.step(s, func() {
			if s.conn != nil {
				go s.conn.Close(errors.New("a newer connection replaces this one"))
			}
			s.conn = conn
			s.speaker.SessionUp(time.Now(), "R1")
		})
	}
	for err == nil {
		var m tipp.Message
		m, err = conn.Receive()
		all.step(s, func() {
			if err == nil && s.conn == conn {
				err = s.speaker.Receive("R1", m)
			} else if s.conn == conn {
				s.conn = nil
				s.speaker.SessionDown(time.Now(), "R1")
			}
		})
	}
	conn.Close(err)
}

// step follows an event.
func (all *standIns) step(s *standIn, event func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	event()
	for _, e := range s.speaker.Flush(time.Now()).Messages {
		s.conn.Send(e.Message)
	}
	working := 0
	for _, c := range s.speaker.Chains() {
		if s.speaker.UpGraph().SegmentState(c.Segment) == tipp.Up {
			working++
		}
	}
	all.mu.Lock()
	defer all.mu.Unlock()
	all.havingWorking[s.working]--
	if all.havingWorking[working]++; working != s.working && all.havingWorking[working] == all.count {
		fmt.Println(working, time.Now().UnixNano())
	}
	s.working = working
}
