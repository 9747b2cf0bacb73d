package zone

import (
	"fmt"
	"maps"
	"slices"

	"github.com/miekg/dns"
)

// Limits on what one key can make the server hold.
const (
	maxUpdate = 512  // records in a message
	maxSet    = 128  // records of one name and type
	maxOwned  = 1024 // sets below a key's name, unless that is the zone's
)

// Refusal is why an update was not applied.
type Refusal struct {
	Rcode  int
	Reason string
}

func refuse(rcode int, format string, args ...any) *Refusal {
	return &Refusal{rcode, fmt.Sprintf(format, args...)}
}

// Update applies all of an RFC 2136 update or none of it, and returns once it is
// on disk. The key's name is owner: it may change that name, and those below.
func (z *Zone) Update(owner string, m *dns.Msg) (changed bool, refusal *Refusal) {
	if len(m.Answer)+len(m.Ns) > maxUpdate {
		return false, refuse(dns.RcodeRefused, "the update has more than %d records", maxUpdate)
	}
	// Only an update writes, so this is enough to read.
	z.updating.Lock()
	defer z.updating.Unlock()
	if refusal := z.prerequisites(m.Answer); refusal != nil {
		return false, refusal
	}
	sets := map[setKey][]dns.RR{}
	for _, record := range m.Ns {
		if refusal := z.stage(sets, owner, record); refusal != nil {
			return false, refusal
		}
	}
	maps.DeleteFunc(sets, func(key setKey, set []dns.RR) bool {
		old := z.set(key)
		return sameData(old, set) && (len(set) == 0 || set[0].Header().Ttl == old[0].Header().Ttl)
	})
	if len(sets) == 0 {
		return false, nil
	}
	if refusal := z.limit(sets, owner); refusal != nil {
		return false, refusal
	}
	if err := z.commit(sets); err != nil {
		return false, refuse(dns.RcodeServerFailure, "%v", err)
	}
	return true, nil
}

func sameData(a, b []dns.RR) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(record dns.RR) bool { return len(without(b, record)) == len(b) })
}

func (z *Zone) prerequisites(records []dns.RR) *Refusal {
	exact := map[setKey][]dns.RR{}
	for _, record := range records {
		key, header := keyOf(record), record.Header()
		exists, absent, present := len(z.set(key)) > 0, dns.RcodeNXRrset, dns.RcodeYXRrset
		if key.kind == dns.TypeANY {
			exists, absent, present = len(z.node(key.name).sets) > 0, dns.RcodeNameError, dns.RcodeYXDomain
		}
		switch {
		case !dns.IsSubDomain(z.Origin, key.name):
			return refuse(dns.RcodeNotZone, "%s is outside the zone", key.name)
		case header.Class == dns.ClassINET && header.Ttl == 0:
			exact[key] = with(exact[key], record)
		case header.Ttl != 0 || header.Rdlength != 0 || header.Class != dns.ClassANY && header.Class != dns.ClassNONE:
			return refuse(dns.RcodeFormatError, "a prerequisite is malformed")
		case header.Class == dns.ClassANY && !exists:
			return refuse(absent, "a prerequisite on %s is not met", key.name)
		case header.Class == dns.ClassNONE && exists:
			return refuse(present, "a prerequisite on %s is not met", key.name)
		}
	}
	for key, set := range exact {
		if !sameData(set, z.set(key)) {
			return refuse(dns.RcodeNXRrset, "a prerequisite on %s is not met", key.name)
		}
	}
	return nil
}

// stage adds one record's effect to the sets that the update changes.
func (z *Zone) stage(sets map[setKey][]dns.RR, owner string, record dns.RR) *Refusal {
	key, header := keyOf(record), record.Header()
	protected := func(kind uint16) bool { return kind == dns.TypeSOA || kind == dns.TypeNS }
	switch {
	case !dns.IsSubDomain(z.Origin, key.name):
		return refuse(dns.RcodeNotZone, "%s is outside the zone", key.name)
	case !dns.IsSubDomain(owner, key.name):
		return refuse(dns.RcodeRefused, "the key may not change %s", key.name)
	case protected(key.kind):
		return refuse(dns.RcodeRefused, "SOA and NS records come from the zone file")
	}
	for kind, set := range z.node(key.name).sets {
		if _, staged := sets[setKey{key.name, kind}]; !staged && !protected(kind) {
			sets[setKey{key.name, kind}] = set
		}
	}
	meta := key.kind == 0 || key.kind == dns.TypeOPT || key.kind >= 128 && key.kind <= dns.TypeANY // RFC 6895
	switch {
	case header.Class == dns.ClassANY && header.Rdlength == 0:
		for staged := range sets {
			if staged == key || staged.name == key.name && key.kind == dns.TypeANY {
				sets[staged] = nil
			}
		}
	case header.Class == dns.ClassNONE && !meta:
		record = dns.Copy(record)
		record.Header().Class = dns.ClassINET
		sets[key] = without(sets[key], record)
	case header.Class == dns.ClassINET && !meta && header.Rdlength > 0:
		if err := z.check(record); err != nil {
			return refuse(dns.RcodeRefused, "%v", err)
		}
		sets[key] = withTTL(with(sets[key], record), header.Ttl)
	default:
		return refuse(dns.RcodeFormatError, "the record for %s is malformed", key.name)
	}
	return nil
}

// withTTL gives a new set one time to live, as RFC 2181 asks.
func withTTL(set []dns.RR, ttl uint32) []dns.RR {
	for i, record := range set {
		if record.Header().Ttl != ttl {
			set[i] = dns.Copy(record)
			set[i].Header().Ttl = ttl
		}
	}
	return set
}

func (z *Zone) limit(sets map[setKey][]dns.RR, owner string) *Refusal {
	growth := 0
	for key, set := range sets {
		if len(set) > maxSet {
			return refuse(dns.RcodeRefused, "%s would have more than %d records of one type", key.name, maxSet)
		}
		growth += min(len(set), 1) - min(len(z.set(key)), 1)
	}
	if growth > 0 && !dns.IsSubDomain(owner, z.Origin) && z.node(owner).below+growth > maxOwned {
		return refuse(dns.RcodeRefused, "the key would own more than %d sets of records", maxOwned)
	}
	return nil
}
