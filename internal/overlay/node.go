package overlay

import (
	"context"
	"crypto/ed25519"
	"errors"
	"log/slog"
	"reflect"
	"sync"

	"github.com/nira/nira/internal/keys"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/overlay/protect"
)

// Node has all of one daemon's tunnels. One goroutine calls its methods.
type Node struct {
	key       ed25519.PrivateKey
	log       *slog.Logger
	listener  *listener
	spare     bursts
	junction  protect.Junction
	strangers chan struct{} // has a place for each
	lost      chan struct{}
	dialling  sync.WaitGroup

	mu    sync.Mutex // lets the listener read
	links map[keys.Public]*link
}

// NewNode returns one with no tunnels, and no port.
func NewNode(key ed25519.PrivateKey, log *slog.Logger) *Node {
	return &Node{key: key, log: log, lost: make(chan struct{}, 1), strangers: make(chan struct{}, maxStrangers), links: map[keys.Public]*link{}}
}

// Set makes the tunnels that are missing, each to a key of its own, and ends those that are not listed.
func (n *Node) Set(agreements []Agreement) (err error) {
	wanted := make(map[keys.Public]Agreement, len(agreements))
	for _, a := range agreements {
		wanted[a.Key] = a
	}
	for key, l := range n.links {
		if a, kept := wanted[key]; !kept {
			n.remove(l, errEnded)
		} else if l.gone.Load() || !reflect.DeepEqual(a, l.Agreement) {
			n.remove(l, errors.New("the interface is being made again"))
		}
	}
	for key, a := range wanted {
		if n.links[key] == nil {
			err = errors.Join(err, n.add(a))
		}
	}
	return err
}

func (n *Node) add(a Agreement) error {
	queue := queueLength
	if a.LossLimit > 0 {
		queue = protectedQueueLength
	}
	d, err := openDevice(string(a.Interface), linkLocal(a.Dials()), queue)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	l := &link{Agreement: a, device: d, spare: &n.spare, log: n.log.With("tunnel", a.Name), stop: stop, failure: "it has not dialled yet"}
	if l.protectBy(&n.junction); a.Dials() {
		l.failure = "connecting"
		n.dialling.Go(func() { l.keepDialling(ctx, n.key) })
	}
	go func() {
		l.send()
		l.gone.Store(true)
		loop.Signal(n.lost)
	}()
	n.mu.Lock()
	defer n.mu.Unlock()
	n.links[a.Key] = l
	return nil
}

func (n *Node) remove(l *link, reason error) {
	l.close(reason)
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.links, l.Key)
}

func (n *Node) find(key keys.Public) *link {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.links[key]
}

// Lost signals that an interface has gone. If something else has deleted it, Set makes it again.
func (n *Node) Lost() <-chan struct{} { return n.lost }

// State returns that of the tunnel to a key.
func (n *Node) State(key keys.Public) State {
	if l := n.find(key); l != nil {
		return l.state()
	}
	return State{Reason: "its interface could not be made; see the log"}
}

// Close tells every other end, and removes the interfaces.
func (n *Node) Close() {
	var closing sync.WaitGroup
	for _, l := range n.links {
		closing.Go(func() { l.close(errStopping) })
	}
	closing.Wait()
	n.dialling.Wait()
	n.listener.close()
}
