package topology

import (
	"fmt"
	"strconv"
	"strings"
)

// Loss is the share of packets that a link drops in each direction, from 0 to 1.
type Loss float64

// UnmarshalText reads a percentage.
func (l *Loss) UnmarshalText(text []byte) error {
	number, marked := strings.CutSuffix(string(text), "%")
	percent, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	inRange := percent >= 0 && percent <= 100 // and so not NaN
	if err != nil || !inRange || !marked && percent != 0 {
		return fmt.Errorf("%.70q is not valid; use a percentage from 0%% to 100%%, such as 0.5%%", text)
	}
	*l = Loss(percent / 100)
	return nil
}

// Queue is how the borders at a link's ends queue for its rate: in fair shares, unless it is plain.
type Queue string

// Plain reports whether the borders are not told the rate, so that all packets wait in the wire's one queue.
func (q Queue) Plain() bool { return q == "plain" }

// UnmarshalText implements encoding.TextUnmarshaler.
func (q *Queue) UnmarshalText(text []byte) error {
	if *q = Queue(text); !q.Plain() && *q != "fair" {
		return fmt.Errorf("%.70q is not valid; use fair or plain", text)
	}
	return nil
}
