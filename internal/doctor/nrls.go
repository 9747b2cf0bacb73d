package doctor

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/internal/config"
)

// fudge is how far apart two clocks may be for a signature to count.
const fudge = 300 * time.Second

// answer is a server's, to a signed question that changes nothing.
type answer struct {
	reply *dns.Msg
	err   error
}

func (e *exam) nameServers(ctx context.Context) {
	if e.agent != nil {
		servers := config.Addresses(e.agent.NRLS.Servers)
		answers := make([]answer, len(servers))
		var asking sync.WaitGroup
		for i, server := range servers {
			asking.Go(func() { answers[i] = e.askZone(ctx, server) })
		}
		asking.Wait()
		for i, server := range servers {
			e.judge(server, answers[i])
		}
	}
	// Only an update shows whether a key may update, so that is the agent's to tell.
	for _, s := range e.running["agent"].Servers {
		if s.Published {
			e.note(OK, "", "%s has the agent's records", s.Address)
		} else if s.Reason != "" {
			e.note(Problem, "let the agent's key update its name, and those below it, there", "%s lacks the agent's records: %s", s.Address, s.Reason)
		}
	}
	for _, z := range e.running["nrls"].Zones {
		if z.Problem == "" {
			e.note(OK, "", "this machine serves %s, with %d names", z.Name, z.Names)
		}
	}
	e.otherwise(Skipped, "no agent is configured, and no name server is running")
}

// askZone uses TCP, as updates do.
func (e *exam) askZone(ctx context.Context, server netip.AddrPort) (a answer) {
	key := e.agent.NRLS.Key
	query := new(dns.Msg).SetQuestion(dns.Fqdn(string(e.agent.NRLS.Zone)), dns.TypeSOA)
	query.SetTsig(key.Name, key.Algorithm, uint16(fudge.Seconds()), time.Now().Unix())
	client := dns.Client{Net: "tcp", Timeout: patience, TsigSecret: map[string]string{key.Name: key.Secret}}
	a.reply, _, a.err = client.ExchangeContext(ctx, query, server.String())
	return a
}

func (e *exam) judge(server netip.AddrPort, a answer) {
	n := e.agent.NRLS
	if a.reply == nil {
		state, why := Problem, errors.Unwrap(a.err)
		if !e.isRunning("agent") && (e.agent.Interface != "" || e.agent.Tunnel != nil) { // its border has yet to give it an address
			state = Warning
		}
		if why == nil {
			why = a.err
		}
		e.note(state, "correct nrls.servers; or start that server, and open its port in TCP and UDP", "%s does not answer: %v", server, why)
		return
	}
	signature := a.reply.IsTsig()
	if signature != nil && (a.err == nil || signature.Error == dns.RcodeBadTime) {
		e.skews = append(e.skews, skewOf(server, signature))
	}
	switch {
	case signature != nil && signature.Error == dns.RcodeBadTime:
		e.note(Problem, "set the clock that is wrong", "%s refuses signatures, since its clock and ours differ", server)
	case a.err != nil || signature == nil && a.reply.Rcode != dns.RcodeRefused:
		e.note(Problem, fmt.Sprintf("give it %s; on nira's, run: nira nrls enrol %s FILE", n.KeyFile, e.agent.Name), "%s does not know the key %s, or has another secret for it", server, n.Key.Name)
	case !a.reply.Authoritative || len(a.reply.Answer) == 0:
		e.note(Problem, "correct nrls.servers or nrls.zone, or add the zone there", "%s does not have the zone %s", server, n.Zone)
	default:
		e.note(OK, "", "%s has the zone %s, and knows the key", server, n.Zone)
	}
}
