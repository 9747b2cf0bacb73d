package interior

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/interior/advert"
	"github.com/nira/nira/internal/interior/flood"
	"github.com/nira/nira/internal/interior/linkstate"
	"github.com/nira/nira/internal/interior/node"
	"github.com/nira/nira/internal/interior/transfer"
	"github.com/nira/nira/internal/loop"
	"github.com/nira/nira/internal/transport"
	"github.com/nira/nira/internal/trust"
)

const (
	protocol = "nira-interior/1"
	// After flooding's lanes comes that of the hello, and then of files.
	fileLane = int(flood.Lanes)
	lanes    = fileLane + 1

	helloTime = 5 * time.Second
	maxHello  = 2048 // bytes
	// After a few, a neighbour has one new session a second, since each costs us a summary.
	meetRate, meetBurst = 1, 8
	longestRedial       = time.Second
)

// session is one that should run. The loop owns it, but for ctx.
type session struct {
	ctx    context.Context
	cancel context.CancelFunc
	conn   *transport.Lanes // nil while it does not
	files  *transfer.Peer
	reason string
}

// hello names the sender, its interface, and the receiver's.
type hello struct {
	Certificate []byte `cbor:"1,keyasint"`
	From        string `cbor:"2,keyasint"`
	To          string `cbor:"3,keyasint"`
}

// matchSessions starts and ends them as discovery says. Of two routers, the first by name dials.
func (r *Router) matchSessions() {
	want := r.node.Sessions()
	for name, s := range r.sessions {
		if !slices.Contains(want, name) {
			r.log.Info("an adjacency has ended", "router", name.To.Router, "interface", name.Port)
			s.cancel()
			r.node.Part(name)
			delete(r.sessions, name)
		}
	}
	for _, name := range want {
		if r.sessions[name] != nil {
			continue
		}
		r.log.Info("a router is adjacent", "router", name.To.Router, "interface", name.Port)
		s := &session{}
		s.ctx, s.cancel = context.WithCancel(r.ctx)
		if r.sessions[name] = s; r.name < name.To.Router {
			go r.dial(name, s, name.Address.WithZone(strconv.Itoa(r.devices[name.Port].Index)))
		}
	}
}

func (r *Router) dial(name node.Session, s *session, address netip.Addr) {
	for wait := 10 * time.Millisecond; s.ctx.Err() == nil; wait = min(2*wait, longestRedial) {
		conn, err := r.endpoint.DialLanes(s.ctx, netip.AddrPortFrom(address, SessionPort))
		if err == nil {
			r.sayHello(conn, name)
			var from linkstate.End
			if from, _, err = r.hearHello(conn); err == nil && from != name.To {
				err = errors.New("another router has answered")
			} else if err == nil {
				err = r.serve(name, s, conn)
			}
			conn.Close(err)
		}
		r.loop.Post(func() { s.reason = err.Error() })
		loop.Sleep(s.ctx, wait)
	}
}

func (r *Router) answer(conn *transport.Lanes) {
	var name node.Session
	var s *session
	from, port, err := r.hearHello(conn)
	if err == nil {
		err = r.loop.Call(func() {
			for n, candidate := range r.sessions {
				if n.To == from && n.Port == port && n.Address == conn.Remote.Addr().WithZone("") {
					name, s = n, candidate
				}
			}
		})
	}
	if s == nil {
		conn.Close(cmp.Or[error](err, transport.Interruption("it is not ready for a session")))
		return
	}
	r.sayHello(conn, name)
	err = r.serve(name, s, conn)
	conn.Close(err)
	r.loop.Post(func() { s.reason = err.Error() })
}

func (r *Router) sayHello(conn *transport.Lanes, name node.Session) {
	data, _ := cbor.Marshal(hello{r.config.Signer.Certificate.DER(), name.Port, name.To.Port}) // has nothing that could fail
	conn.Send(fileLane, func() []byte { return data })
}

// hearHello returns the other end, once its certificate is that of the key that it has proved, and our interface.
func (r *Router) hearHello(conn *transport.Lanes) (from linkstate.End, port string, err error) {
	defer time.AfterFunc(helloTime, func() { conn.Close(transport.Interruption("no hello came")) }).Stop()
	var h hello
	data, err := conn.Receive(fileLane, maxHello)
	if err != nil {
		return from, "", err
	} else if cbor.Unmarshal(data, &h) != nil {
		return from, "", errors.New("the hello is damaged")
	}
	id, err := r.config.Verifier.Identify(h.Certificate)
	if err != nil {
		return from, "", err
	} else if id.Key != conn.Key {
		return from, "", trust.Forged.Because("the key is not that of %s", id.Name)
	}
	return linkstate.End{Router: id.Origin.Router, Port: h.From}, h.To, cmp.Or(advert.Topic{Kind: advert.State}.AllowedBy(id.Certificate), id.Current(time.Now()))
}

// serve runs a session, in place of any earlier one, and returns why it ended.
func (r *Router) serve(name node.Session, s *session, conn *transport.Lanes) error {
	const over = transport.Interruption("the adjacency has ended")
	defer context.AfterFunc(s.ctx, func() { conn.Close(over) })()
	if !limiter(r.meetings, linkstate.End{Router: name.To.Router, Port: name.Port}, meetRate, meetBurst).Allow() {
		return transport.Interruption("there have been too many sessions lately")
	}
	files := transfer.NewPeer(conn.Context(), func(encode func() []byte) { conn.Send(fileLane, encode) }, r.provided)
	var neighbour *flood.Neighbour
	if err := r.loop.Call(func() {
		if s.ctx.Err() != nil {
			return
		} else if s.conn != nil {
			go s.conn.Close(transport.Interruption("a new session has replaced it"))
		}
		s.conn, s.files = conn, files
		neighbour = r.node.Meet(name, func(lane flood.Lane, m flood.Message) { conn.Send(int(lane), m.Encode) })
	}); err != nil || neighbour == nil {
		return over
	}
	defer r.loop.Post(func() {
		if s.conn == conn && s.ctx.Err() == nil {
			s.conn, s.files = nil, nil
			r.node.Part(name)
		}
	})
	ended := make(chan error, lanes)
	for lane := range flood.Lanes {
		go func() { ended <- r.read(conn, lane, name.To.Router, neighbour) }()
	}
	go func() {
		ended <- files.Serve(func() ([]byte, error) { return conn.Receive(fileLane, transfer.MaxMessage) })
	}()
	return <-ended
}

// read hands the loop one message at a time, so the neighbours and their lanes take turns.
func (r *Router) read(conn *transport.Lanes, lane flood.Lane, name addressing.Domain, n *flood.Neighbour) error {
	for {
		data, err := conn.Receive(int(lane), flood.MaxMessage)
		if err != nil {
			return err
		}
		m, err := flood.Decode(data)
		if err != nil {
			r.rejections.note(name, node.Malformed.Because("%v", err))
			return err
		}
		var pause time.Duration
		if err := r.loop.Call(func() { pause = r.node.Flood.Receive(time.Now(), n, lane, m) }); err != nil {
			return err
		} else if pause > 0 {
			loop.Sleep(conn.Context(), pause)
		}
	}
}
