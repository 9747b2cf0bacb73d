// Package dnsserver is what the name server and the agent's resolver share:
// sockets, EDNS, truncation and the signing of replies.
package dnsserver

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/net/netutil"
	"golang.org/x/sync/errgroup"

	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/kernel"
)

const (
	// UDPSize is the largest reply over UDP. It fits the smallest IPv6 link.
	UDPSize = 1232
	// maxRequest is the largest request over UDP.
	maxRequest     = 4096
	maxConnections = 1024
	// maxPending requests may be in hand. Others are dropped.
	maxPending = 4096
)

// Request is a query or an update, with exactly one question.
type Request struct {
	*dns.Msg
	From net.Addr
	// Key is the name of the TSIG key, if any. It is proved unless BadSignature is set.
	Key          string
	BadSignature error
}

// Handler fills in a reply.
type Handler func(ctx context.Context, request Request, reply *dns.Msg)

// Sockets is UDP and TCP on some addresses.
type Sockets struct {
	servers []*dns.Server
	open    []io.Closer
}

// Listen opens the sockets. Serve closes them.
func Listen(addresses []config.Server) (*Sockets, error) {
	s := &Sockets{}
	for _, address := range addresses {
		if err := s.listen(address.String()); err != nil {
			s.close()
			return nil, kernel.Explain(fmt.Errorf("serving DNS: %w; check that the address is this machine's, and is free", err))
		}
	}
	return s, nil
}

func (s *Sockets) listen(address string) error {
	udp, err := net.ListenPacket("udp", address)
	if err != nil {
		return err
	}
	s.open = append(s.open, udp)
	tcp, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	s.open = append(s.open, tcp)
	s.servers = append(s.servers, &dns.Server{PacketConn: udp, UDPSize: maxRequest}, &dns.Server{Listener: netutil.LimitListener(tcp, maxConnections)})
	return nil
}

func (s *Sockets) close() {
	for _, socket := range s.open {
		_ = socket.Close()
	}
}

// Serve answers until the context ends. Without keys, it takes no updates.
func (s *Sockets) Serve(ctx context.Context, handle Handler, keys dns.TsigProvider) error {
	tasks, ctx := errgroup.WithContext(ctx)
	defer context.AfterFunc(ctx, s.close)()
	pending := make(chan struct{}, maxPending)
	for _, server := range s.servers {
		server.TsigProvider, server.MsgAcceptFunc = keys, accept(keys != nil)
		server.Handler = dns.HandlerFunc(func(w dns.ResponseWriter, m *dns.Msg) {
			select {
			case pending <- struct{}{}:
				_ = w.WriteMsg(respond(ctx, w, m, handle, keys != nil)) // the client asks again
				<-pending
			default:
			}
		})
		tasks.Go(func() error {
			if err := server.ActivateAndServe(); ctx.Err() == nil {
				return fmt.Errorf("serving DNS: %w", err)
			}
			return nil
		})
	}
	return tasks.Wait()
}

func accept(updates bool) dns.MsgAcceptFunc {
	return func(h dns.Header) dns.MsgAcceptAction {
		response, opcode := h.Bits>>15 == 1, int(h.Bits>>11&0xf)
		switch {
		case response:
			return dns.MsgIgnore
		case opcode == dns.OpcodeUpdate && updates:
			return dns.MsgAccept
		case opcode != dns.OpcodeQuery:
			return dns.MsgRejectNotImplemented
		}
		return dns.DefaultMsgAcceptFunc(h)
	}
}

func respond(ctx context.Context, w dns.ResponseWriter, m *dns.Msg, handle Handler, keyed bool) *dns.Msg {
	request, reply := Request{Msg: m, From: w.RemoteAddr()}, new(dns.Msg).SetReply(m)
	signature, edns := m.IsTsig(), m.IsEdns0()
	if !keyed {
		signature = nil
	} else if signature != nil {
		request.Key, request.BadSignature = dns.CanonicalName(signature.Hdr.Name), w.TsigStatus()
	}
	switch {
	case len(m.Question) != 1:
		reply.Rcode = dns.RcodeFormatError
	case edns != nil && edns.Version() != 0:
		reply.Rcode = dns.RcodeBadVers
	default:
		handle(ctx, request, reply)
	}
	size := dns.MinMsgSize
	if edns != nil {
		reply.SetEdns0(UDPSize, false)
		size = min(int(edns.UDPSize()), UDPSize)
	}
	if _, stream := request.From.(*net.TCPAddr); stream {
		size = dns.MaxMsgSize
	}
	// Part of a set would pass for all of it with a client that ignores the flag.
	if reply.Truncate(size); reply.Truncated {
		reply.Answer, reply.Ns = nil, nil
	}
	if signature != nil {
		sign(reply, signature, request.BadSignature)
	}
	return reply
}

// sign asks for a signature, or reports a bad one as RFC 8945 says.
func sign(reply *dns.Msg, theirs *dns.TSIG, bad error) {
	ours := reply.SetTsig(theirs.Hdr.Name, theirs.Algorithm, theirs.Fudge, time.Now().Unix()).IsTsig()
	switch {
	case bad == nil:
		return
	case errors.Is(bad, dns.ErrSecret):
		ours.Error = dns.RcodeBadKey
	case errors.Is(bad, dns.ErrTime):
		ours.Error = dns.RcodeBadTime
	default:
		ours.Error = dns.RcodeBadSig
	}
	reply.Rcode, reply.Answer, reply.Ns = dns.RcodeNotAuth, nil, nil
}
