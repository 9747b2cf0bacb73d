package study

import (
	"fmt"

	"github.com/nira/nira/internal/sim"
)

// Unsigned says why signatures are left out, if they are.
func (s *Study) Unsigned() string {
	switch {
	case s.NoSignatures:
		return "as asked"
	case len(s.graph.Domains) > sim.MaxSigned:
		return fmt.Sprintf("since there are over %d domains", sim.MaxSigned)
	case s.Budget == All:
		return "since there is no budget"
	}
	return ""
}

// Signatures is what they came to in a run. The experiments on failures always leave them out.
type Signatures struct {
	// LeftOut says why there are none.
	LeftOut  string `json:"left_out,omitempty"`
	Chains   int    `json:"chains,omitempty"`
	Verified int    `json:"verified,omitempty"`
	Rejected uint64 `json:"rejected,omitempty"`
}

func (s *Study) signatures() (all Signatures) {
	if all.LeftOut = s.Unsigned(); all.LeftOut != "" {
		return all
	}
	for i := range s.graph.Domains {
		for _, c := range s.network.Speaker(i).Chains() {
			if all.Chains++; s.network.Verified(i, c) {
				all.Verified++
			}
		}
	}
	all.Rejected = s.network.Rejected()
	return all
}
