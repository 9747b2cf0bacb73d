package nrls

import (
	"slices"
	"time"

	"github.com/miekg/dns"
)

const (
	maxCached = 4096 // answers
	maxTTL    = time.Hour
)

type cached struct {
	answer        *dns.Msg
	since, expiry time.Time
}

func (c *Client) remember(q dns.Question, answer *dns.Msg) cached {
	records := slices.Concat(answer.Answer, answer.Ns)
	ttl := uint32(min(len(records), 1) * int(maxTTL.Seconds()))
	for _, record := range records {
		ttl = min(ttl, record.Header().Ttl)
		if soa, ok := record.(*dns.SOA); ok && len(answer.Answer) == 0 {
			ttl = min(ttl, soa.Minttl)
		}
	}
	entry := cached{answer, time.Now(), time.Now().Add(time.Duration(ttl) * time.Second)}
	c.mu.Lock()
	defer c.mu.Unlock()
	put(&c.cache, q, entry)
	c.outage = time.Time{}
	return entry
}

func (e cached) aged() *dns.Msg {
	answer, age := e.answer.Copy(), uint32(time.Since(e.since).Seconds())
	for _, record := range slices.Concat(answer.Answer, answer.Ns) {
		record.Header().Ttl -= min(age, record.Header().Ttl)
	}
	return answer
}

// put adds to a cache, from which any one entry goes if it is full.
func put[Key comparable, Value any](cache *map[Key]Value, key Key, value Value) {
	if *cache == nil {
		*cache = map[Key]Value{}
	}
	for victim := range *cache {
		if len(*cache) < maxCached {
			break
		}
		delete(*cache, victim)
	}
	(*cache)[key] = value
}
