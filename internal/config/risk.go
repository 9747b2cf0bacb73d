package config

import (
	"fmt"
	"strconv"

	"github.com/nira/nira/internal/choice"
)

const (
	maxRisk      = 1000000 // as for a link's cost
	maxOverrides = 1024
)

// Risk is a domain's, on the scale of links' costs.
type Risk uint32

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Risk) UnmarshalText(text []byte) error {
	risk, err := strconv.ParseUint(string(text), 10, 32)
	if *r = Risk(risk); err != nil || risk > maxRisk {
		return fmt.Errorf("%.70q is not valid; use a whole number from 0 to %d", text, maxRisk)
	}
	return nil
}

// UnmarshalJSON reads the number that a Risk is written as, where UnmarshalText would want a string.
func (r *Risk) UnmarshalJSON(text []byte) error { return r.UnmarshalText(text) }

// Overrides returns the risks that the user has given.
func (p Policy) Overrides() choice.Risks {
	risks := make(choice.Risks, len(p.Risks))
	for domain, risk := range p.Risks {
		risks[domain.Fold()] = uint32(risk)
	}
	return risks
}
