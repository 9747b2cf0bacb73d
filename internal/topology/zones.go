package topology

import (
	"cmp"
	"slices"

	"github.com/nira/nira/addressing"
)

const maxZones = 32

func (c *checker) zones() {
	if len(c.Zones) > maxZones {
		c.doc.Failf(&c.Zones, "there are %d zones; the limit is %d", len(c.Zones), maxZones)
		return
	}
	for i := range c.Zones {
		z := &c.Zones[i]
		if z.Name == c.Zone || !z.Name.In(c.Zone) {
			c.doc.Failf(&z.Name, "the zone %s is not below %s; give its full name", z.Name, c.Zone)
		} else if slices.ContainsFunc(c.Zones[:i], func(other Zone) bool { return other.Name == z.Name }) {
			c.doc.Failf(&z.Name, "the zone %s is listed twice; remove one", z.Name)
		}
		c.resolve("zone", addressing.Domain(z.Name), "domain", &z.Domain)
	}
	for i := range c.Hosts {
		h := &c.Hosts[i]
		if h.Zone = cmp.Or(h.Zone, c.Zone); c.ZoneOf(h.Zone) != h.Zone {
			c.doc.Failf(&h.Zone, "host %s: the zone %s is not defined; add it under zones", h.Name, h.Zone)
		} else if c.ZoneOf(h.FullName()) != h.Zone {
			c.doc.Failf(&h.Name, "%s is the name of a zone; rename the host", h.FullName())
		}
	}
}
