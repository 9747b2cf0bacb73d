package zone

import (
	"fmt"
	"maps"
	"runtime"
	"time"

	"github.com/miekg/dns"

	"github.com/nira/nira/nrls/internal/records"
)

// This file is RFC 2136.

// Limits on what one key can make the server hold.
const (
	maxUpdate = 512       // records in a message
	maxOwned  = 256 << 10 // bytes of records below a key's name, unless that is the zone's
)

// fullBatch updates are enough for a commit to wait for no more.
const fullBatch = 256

// Refusal is why an update, a transfer or a notice was turned down.
type Refusal struct {
	Rcode  int
	Reason string
}

// Refuse makes a Refusal.
func Refuse(rcode int, format string, args ...any) *Refusal {
	return &Refusal{rcode, fmt.Sprintf(format, args...)}
}

// pending is an update that waits for a commit.
type pending struct {
	owner   records.Name
	message *dns.Msg
	ends    int64 // of its lease, or 0

	done    chan struct{}
	changed bool
	refusal *Refusal
}

// Update applies all of an update or none of it, and returns once it is on disk. The
// key's name is owner: it may change that name, and those below. What it adds goes
// after a lease, unless that is 0. Updates that come during one commit share the next.
func (z *Zone) Update(owner records.Name, m *dns.Msg, lease time.Duration) (changed bool, refusal *Refusal) {
	if len(m.Answer)+len(m.Ns) > maxUpdate {
		return false, Refuse(dns.RcodeRefused, "the update has more than %d records", maxUpdate)
	}
	u := &pending{owner: owner, message: m, done: make(chan struct{})}
	if lease > 0 {
		u.ends = time.Now().Add(lease).UnixMilli()
	}
	z.queueMu.Lock()
	z.queue = append(z.queue, u)
	z.queueMu.Unlock()
	select {
	case <-u.done:
	case z.token <- struct{}{}:
		z.applyQueue()
		z.unlock()
	}
	return u.changed, u.refusal
}

// takeQueue first lets the updates that have arrived get as far as the queue. On one
// processor they would otherwise each have a commit of their own.
func (z *Zone) takeQueue() (queue []*pending) {
	z.queueMu.Lock()
	defer z.queueMu.Unlock()
	for len(queue) < len(z.queue) && len(z.queue) < fullBatch {
		queue = z.queue
		z.queueMu.Unlock()
		runtime.Gosched()
		z.queueMu.Lock()
	}
	queue, z.queue = z.queue, nil
	return queue
}

func (z *Zone) applyQueue() {
	queue := z.takeQueue()
	batch, grown := z.draft(nil), map[records.Name]int{}
	for _, u := range queue {
		d := z.draft(batch)
		if u.refusal = d.prerequisites(u.message.Answer); u.refusal != nil {
			continue
		}
		for i := 0; i < len(u.message.Ns) && u.refusal == nil; i++ {
			u.refusal = d.stage(u, u.message.Ns[i])
		}
		if u.refusal == nil {
			u.refusal = d.admit(u, grown)
		}
	}
	// Even a refusal may rest on an update that has now failed.
	err := batch.commit(z.state)
	for _, u := range queue {
		if err != nil {
			u.changed, u.refusal = false, Refuse(dns.RcodeServerFailure, "%v", err)
		}
		close(u.done)
	}
}

// admit adds a draft to the one under it, if it is within the limits. The batch
// has already grown each owner's names by some bytes.
func (d *draft) admit(u *pending, grown map[records.Name]int) *Refusal {
	growth, changed, t := 0, false, d.zone.table
	for name, e := range d.entries {
		old := d.under.get(name).list
		if growth, changed = growth+len(e.list)-len(old), changed || e.list != old; len(e.list) > maxName {
			return Refuse(dns.RcodeRefused, "%s would have more than %d KiB of records", name, maxName>>10)
		}
	}
	if growth > 0 && !t.origin.In(u.owner) && t.nodes[u.owner].weight+grown[u.owner]+growth > maxOwned {
		return Refuse(dns.RcodeRefused, "the key would own more than %d KiB of records", maxOwned>>10)
	} else if growth > 0 && t.nodes[t.origin].weight+growth > maxZone {
		return Refuse(dns.RcodeRefused, "the zone would have more than %d MiB of records", maxZone>>20)
	}
	grown[u.owner], u.changed = grown[u.owner]+growth, changed
	maps.Copy(d.under.entries, d.entries)
	return nil
}

func (d *draft) nameOf(h *dns.RR_Header) (records.Name, *Refusal) {
	name, err := records.ParseName(h.Name)
	if err != nil || !name.In(d.zone.Origin) {
		return "", Refuse(dns.RcodeNotZone, "%s is outside the zone", h.Name)
	}
	return name, nil
}

func (d *draft) prerequisites(list []dns.RR) *Refusal {
	type set struct {
		name records.Name
		kind uint16
	}
	exact := map[set]records.List{}
	for _, rr := range list {
		h := *rr.Header()
		name, refusal := d.nameOf(&h)
		if refusal != nil {
			return refusal
		}
		exists, absent, present := d.get(name).list.Set(h.Rrtype) != "", dns.RcodeNXRrset, dns.RcodeYXRrset
		if h.Rrtype == dns.TypeANY {
			exists, absent, present = d.get(name).list != "", dns.RcodeNameError, dns.RcodeYXDomain
		}
		switch _, r, err := records.From(rr); {
		case h.Class == dns.ClassINET && h.Ttl == 0 && err == nil:
			exact[set{name, h.Rrtype}] = exact[set{name, h.Rrtype}].With(r)
		case h.Ttl != 0 || h.Rdlength != 0 || h.Class != dns.ClassANY && h.Class != dns.ClassNONE:
			return Refuse(dns.RcodeFormatError, "a prerequisite is malformed")
		case h.Class == dns.ClassANY && !exists:
			return Refuse(absent, "a prerequisite on %s is not met", name)
		case h.Class == dns.ClassNONE && exists:
			return Refuse(present, "a prerequisite on %s is not met", name)
		}
	}
	for s, want := range exact {
		if have := d.get(s.name).list.Set(s.kind); len(have) != len(want) || have.Without(want) != "" {
			return Refuse(dns.RcodeNXRrset, "a prerequisite on %s is not met", s.name)
		}
	}
	return nil
}

// stage adds the effect of one record of an update.
func (d *draft) stage(u *pending, rr dns.RR) *Refusal {
	h := *rr.Header()
	name, refusal := d.nameOf(&h)
	if refusal != nil {
		return refusal
	} else if !name.In(u.owner) {
		return Refuse(dns.RcodeRefused, "the key may not change %s", name)
	}
	switch _, r, err := records.From(rr); {
	case h.Class == dns.ClassANY && h.Ttl == 0 && h.Rdlength == 0 && (h.Rrtype == dns.TypeANY || !records.Meta(h.Rrtype)):
		d.remove(name, func(old records.Record) bool { return h.Rrtype == dns.TypeANY || old.Type() == h.Rrtype })
	case err != nil || int(h.Rdlength) == 0 && r.Data() != "":
		return Refuse(dns.RcodeFormatError, "the record for %s is malformed", name)
	case h.Class == dns.ClassNONE && h.Ttl == 0:
		d.remove(name, records.List(r).Has)
	case h.Class == dns.ClassINET:
		d.add(name, r, u.ends)
	default:
		return Refuse(dns.RcodeFormatError, "the record for %s is malformed", name)
	}
	return nil
}

// remove leaves the zone its SOA record, and its NS records if none would stay.
func (d *draft) remove(name records.Name, doomed func(records.Record) bool) {
	list := d.get(name).list
	lastServers := list.Set(dns.TypeNS).Keep(func(r records.Record) bool { return !doomed(r) }) == ""
	d.set(name, list.Keep(func(r records.Record) bool {
		return !doomed(r) || name == d.zone.Origin && (r.Type() == dns.TypeSOA || r.Type() == dns.TypeNS && lastServers)
	}))
}

// add ignores a record that may not be beside the name's others, as the RFC says.
func (d *draft) add(name records.Name, r records.Record, ends int64) {
	list := d.get(name).list
	replaced := list.Clashing(r)
	if replaced != replaced.Set(r.Type()) {
		return
	} else if r.Type() == dns.TypeSOA && (replaced == "" || !records.Newer(r.Field(records.Serial), replaced.First().Field(records.Serial))) {
		return
	}
	if d.set(name, list.Without(replaced).With(r)); name == d.zone.Origin && (r.Type() == dns.TypeSOA || r.Type() == dns.TypeNS) {
		ends = 0
	}
	d.lease(name, r, ends)
}
