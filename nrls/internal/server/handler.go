package server

import (
	"context"
	"log/slog"

	"github.com/miekg/dns"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/internal/dnsserver"
	"github.com/nira/nira/nrls/internal/zone"
)

type handler struct {
	zones   map[string]*zone.Zone // by origin
	log     *slog.Logger
	api     *api.Service
	replies *prometheus.CounterVec
}

func (h *handler) reply(_ context.Context, request dnsserver.Request, reply *dns.Msg) {
	q := request.Question[0]
	switch z := h.zoneOf(dns.CanonicalName(q.Name)); {
	case request.Opcode == dns.OpcodeUpdate:
		if refusal := h.update(request); refusal != nil {
			reply.Rcode = refusal.Rcode
			h.log.Warn("update refused", "from", request.From, "key", request.Key, "reason", refusal.Reason)
		}
	case z == nil || q.Qclass != dns.ClassINET || q.Qtype == dns.TypeAXFR || q.Qtype == dns.TypeIXFR:
		reply.Rcode = dns.RcodeRefused
	default:
		z.Answer(q, reply)
	}
	h.replies.WithLabelValues(dns.OpcodeToString[request.Opcode], dns.RcodeToString[reply.Rcode]).Inc()
}

// zoneOf returns the closest zone that holds a name, or nil.
func (h *handler) zoneOf(name string) *zone.Zone {
	for _, start := range dns.Split(name) {
		if z := h.zones[name[start:]]; z != nil {
			return z
		}
	}
	return nil
}

func (h *handler) update(request dnsserver.Request) *zone.Refusal {
	q := request.Question[0]
	z := h.zones[dns.CanonicalName(q.Name)]
	switch {
	case request.BadSignature != nil:
		return &zone.Refusal{Rcode: dns.RcodeNotAuth, Reason: request.BadSignature.Error()}
	case q.Qtype != dns.TypeSOA:
		return &zone.Refusal{Rcode: dns.RcodeFormatError, Reason: "it names no zone"}
	case z == nil:
		return &zone.Refusal{Rcode: dns.RcodeNotAuth, Reason: "this server has no such zone"}
	case request.Key == "":
		return &zone.Refusal{Rcode: dns.RcodeRefused, Reason: "it is not signed"}
	}
	changed, refusal := z.Update(request.Key, request.Msg)
	if changed {
		h.log.Info("updated", "key", request.Key, "from", request.From)
		h.api.Publish(api.Event{Type: "update", Name: request.Key})
	}
	return refusal
}
