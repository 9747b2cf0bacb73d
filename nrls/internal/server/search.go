package server

import (
	"net/http"
	"strings"

	"github.com/gin-gonic/gin"
	"github.com/miekg/dns"

	"github.com/nira/nira/internal/api"
	"github.com/nira/nira/nrls/internal/zone"
)

// A search lists maxFound names, and maxListed records of each.
const maxFound, maxListed, maxSearch = 100, 100, 255

// ReadSegment returns the segment that a record gives, or nil.
type ReadSegment func(dns.RR) *api.Segment

func (s *server) serveNames(c *gin.Context) (any, error) {
	z, err := s.zoneOf(c)
	if err != nil {
		return nil, err
	} else if len(c.Query("search")) > maxSearch {
		return nil, api.Errorf(http.StatusBadRequest, "the search is longer than the limit of %d bytes", maxSearch)
	}
	found, total := z.Search(c.Query("search"), maxFound)
	names := api.Names{Zone: z.Origin.String(), Total: total, Names: []api.Name{}}
	for _, f := range found {
		names.Names = append(names.Names, s.describe(f))
	}
	return names, nil
}

func (s *server) describe(f zone.Found) api.Name {
	name := api.Name{Name: f.Name.String()}
	for r := range f.List.All {
		if len(name.Records) == maxListed {
			name.More++
			continue
		}
		decoded, _ := r.Decode(name.Name) // one that cannot be is no segment
		fields := strings.SplitN(r.Text(name.Name), "\t", 5)
		name.Records = append(name.Records, api.Record{
			Type: dns.Type(r.Type()).String(), TTL: r.TTL(), Data: fields[len(fields)-1], LeaseEnds: f.Ends[r], Segment: s.readSegment(decoded),
		})
	}
	return name
}
