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

// Rate is a link's speed in bits per second. Zero is no limit.
type Rate uint64

// UnmarshalText reads a number and a unit, as tc does.
func (r *Rate) UnmarshalText(text []byte) error {
	for unit, scale := range map[string]float64{"kbit": 1e3, "mbit": 1e6, "gbit": 1e9} {
		number, ok := strings.CutSuffix(strings.ToLower(string(text)), unit)
		if n, err := strconv.ParseFloat(strings.TrimSpace(number), 64); ok && err == nil && n*scale >= 64e3 && n*scale <= 100e9 {
			*r = Rate(n * scale)
			return nil
		}
	}
	return fmt.Errorf("%.70q is not valid; use 64kbit to 100gbit, such as 50mbit", text)
}
