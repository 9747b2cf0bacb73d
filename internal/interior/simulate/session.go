package simulate

import (
	"slices"
	"time"

	"github.com/nira/nira/internal/deadline"
	"github.com/nira/nira/internal/interior/flood"
	"github.com/nira/nira/internal/interior/node"
)

// session is one router's half of one.
type session struct {
	name      node.Session
	end       *end
	other     *session
	neighbour *flood.Neighbour
	// A lane's messages wait in its inbox while the router's budget has it unread.
	inbox    [flood.Lanes][]flood.Message
	resumeAt [flood.Lanes]time.Time
}

// matchSessions ends those that a router no longer wants, and starts those that both ends do.
func (n *network) matchSessions(r *router) {
	want := r.node.Sessions()
	for name, s := range r.sessions {
		if !slices.Contains(want, name) {
			s.close()
		}
	}
	for _, name := range want {
		here := r.end(name.Port)
		there := here.others[slices.IndexFunc(here.others, func(e *end) bool { return e.address == name.Address })]
		if r.sessions[name] != nil || there.router.node == nil || there.router.node.Discovery.Boot() != name.Boot {
			continue
		}
		for _, back := range there.router.node.Sessions() {
			if back.Port == there.Name && back.Address == here.address && back.Boot == r.node.Discovery.Boot() {
				a, b := &session{name: name, end: here}, &session{name: back, end: there}
				a.other, b.other = b, a
				n.meet(a)
				n.meet(b)
			}
		}
	}
}

func (n *network) meet(s *session) {
	r := s.end.router
	r.sessions[s.name], r.due = s, n.now
	s.neighbour = r.node.Meet(s.name, func(lane flood.Lane, m flood.Message) {
		if m.Advert != nil && r.drops && string(m.Advert.Certificate) != string(r.signer.Certificate.DER()) {
			m.Advert = nil
		}
		n.send(s, lane, m)
	})
}

func (n *network) send(s *session, lane flood.Lane, m flood.Message) {
	if m.Advert != nil {
		n.adverts++
	}
	if to := s.other; !to.end.deaf[s.end] && !s.end.deaf[to.end] {
		n.deliver(to.end.router, func() { to.inbox[lane] = append(to.inbox[lane], m) })
	}
}

func (s *session) close() {
	for _, half := range []*session{s, s.other} {
		if r := half.end.router; r.node != nil && r.sessions[half.name] == half {
			r.node.Part(half.name)
			delete(r.sessions, half.name)
		}
	}
}

// read returns when a lane that is left unread may be read.
func (n *network) read(r *router) (next time.Time) {
	for _, s := range r.sessions {
		for lane := range flood.Lanes {
			for ; len(s.inbox[lane]) > 0 && !s.resumeAt[lane].After(n.now); s.inbox[lane] = s.inbox[lane][1:] {
				s.resumeAt[lane] = n.now.Add(r.node.Flood.Receive(n.clock(r), s.neighbour, lane, s.inbox[lane][0]))
			}
			if len(s.inbox[lane]) > 0 {
				next = deadline.Earliest(next, s.resumeAt[lane])
			}
		}
	}
	return next
}
