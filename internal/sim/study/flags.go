package study

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/nira/nira/internal/speaker"
)

// Budget is how many prefixes of each kind every domain keeps. Zero leaves each
// domain the budget that the file gives it, or the default.
type Budget int

// All is the paper's design. No run could reach it.
const All Budget = 1 << 24

// maxBudget is the most that a border's configuration takes.
const maxBudget = 32

// Set reads a number, or "all".
func (b *Budget) Set(text string) error {
	n, err := strconv.Atoi(text)
	switch {
	case text == "all":
		*b = All
	case err == nil && n >= 1 && n <= maxBudget:
		*b = Budget(n)
	default:
		return fmt.Errorf(`write "all", or a number from 1 to %d`, maxBudget)
	}
	return nil
}

func (b Budget) String() string {
	switch b {
	case 0:
		return ""
	case All:
		return "all"
	}
	return strconv.Itoa(int(b))
}

// Type names the flag's value in the help.
func (Budget) Type() string { return "N|all" }

func (b Budget) ofDomains() *speaker.Budget {
	if b == 0 {
		return nil
	}
	return &speaker.Budget{Global: int(b), Peering: int(b)}
}

// Size is an amount of memory, in bytes.
type Size float64

// Set reads a size such as "500MB" or "1.5GB".
func (s *Size) Set(text string) error {
	for suffix, unit := range map[string]float64{"MB": 1e6, "GB": 1e9} {
		digits, ok := strings.CutSuffix(strings.ToUpper(text), suffix)
		if n, err := strconv.ParseFloat(strings.TrimSpace(digits), 64); ok && err == nil && n > 0 {
			*s = Size(n * unit)
			return nil
		}
	}
	return errors.New(`write a size such as "500MB" or "4GB"`)
}

func (s Size) String() string {
	if s == 0 {
		return ""
	} else if s < 1e9 {
		return fmt.Sprintf("%.0f MB", s/1e6)
	}
	return fmt.Sprintf("%.1f GB", s/1e9)
}

// Type names the flag's value in the help.
func (Size) Type() string { return "SIZE" }
