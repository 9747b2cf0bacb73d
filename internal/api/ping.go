package api

import (
	"net/http"
	"net/netip"
	"strconv"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/choice"
)

const (
	minInterval, maxInterval = time.Millisecond, time.Hour
	// LostAfter is how long a ping's request waits for its reply.
	LostAfter = 2 * time.Second
)

// ReadPing returns what a request asks of a ping.
func ReadPing(c *gin.Context) (count int, interval time.Duration, err error) {
	if count, err = strconv.Atoi(c.DefaultQuery("count", "0")); err != nil || count < 0 {
		return 0, 0, Errorf(http.StatusBadRequest, "the count is not valid; use a whole number, or 0 for no end")
	} else if interval, err = time.ParseDuration(c.DefaultQuery("interval", "1s")); err != nil || interval < minInterval || interval > maxInterval {
		return 0, 0, Errorf(http.StatusBadRequest, "the interval is not valid; use %s to %s", minInterval, maxInterval)
	}
	return count, interval, nil
}

// Ping is a line of the stream that a ping returns.
type Ping struct {
	// Type is route, reply, lost or error. The first line is a route.
	Type string `json:"type"`
	// At is the time since the ping began.
	At   float64         `json:"at_ms"`
	Seq  int             `json:"seq,omitempty"`
	Path addressing.Path `json:"path,omitempty"`
	Src  netip.Addr      `json:"src,omitzero"`
	Dst  netip.Addr      `json:"dst,omitzero"`
	RTT  float64         `json:"rtt_ms,omitempty"`
	// Cause says why the route changed: tipp, icmp, timeout, choice, recovery or
	// addresses. Reason gives the details, or those of an error.
	Cause  string `json:"cause,omitempty"`
	Reason string `json:"reason,omitempty"`
	// After is the time from the first unanswered request to a change of route.
	After float64 `json:"after_ms,omitempty"`
}

// RouteLine tells of a change of route.
func RouteLine(change *choice.Switch) Ping {
	line := Ping{Type: "route", Path: change.To.Path, Cause: string(change.Cause), Reason: change.Reason}
	if len(change.To.Pairs) > 0 {
		line.Src, line.Dst = change.To.Pair().Src, change.To.Pair().Dst
	}
	return line
}

// maxChanges bounds a summary of a ping that runs for days.
const maxChanges = 1000

// PingSummary adds up the lines of a ping.
type PingSummary struct {
	Name     string  `json:"name"`
	Sent     int     `json:"sent"`
	Received int     `json:"received"`
	Min      float64 `json:"min_ms"`
	Mean     float64 `json:"mean_ms"`
	Max      float64 `json:"max_ms"`
	// LongestGap is the longest time between two replies.
	LongestGap float64 `json:"longest_gap_ms"`
	// Routes has the lines of type route.
	Routes []Ping `json:"routes"`

	lastReply, total float64
}

// Add takes the next line.
func (s *PingSummary) Add(line Ping) {
	s.Sent = max(s.Sent, line.Seq)
	if line.Type == "route" {
		s.Routes = append(s.Routes[max(0, len(s.Routes)+1-maxChanges):], line)
	}
	if line.Type != "reply" {
		return
	}
	if s.Received++; s.Received == 1 {
		s.Min, s.lastReply = line.RTT, line.At
	}
	round := func(ms float64) float64 { return float64(int64(ms*1000+0.5)) / 1000 }
	s.total += line.RTT
	s.Min, s.Mean, s.Max = min(s.Min, line.RTT), round(s.total/float64(s.Received)), max(s.Max, line.RTT)
	s.LongestGap, s.lastReply = max(s.LongestGap, round(line.At-s.lastReply)), line.At
}
