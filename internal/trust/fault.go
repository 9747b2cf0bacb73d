package trust

import (
	"errors"
	"fmt"
)

// Fault is why a statement is not believed.
type Fault string

func (f Fault) Error() string { return string(f) }

// The faults.
const (
	Unsigned    Fault = "unsigned"
	UnknownRoot Fault = "unknown_root"
	Forged      Fault = "forged"
	Revoked     Fault = "revoked"
	Expired     Fault = "expired"
	Early       Fault = "early"
	Replayed    Fault = "replayed"
)

// Because explains a fault.
func (f Fault) Because(format string, args ...any) error {
	return explained{f, fmt.Sprintf(format, args...)}
}

type explained struct {
	Fault
	text string
}

func (e explained) Error() string { return e.text }
func (e explained) Unwrap() error { return e.Fault }

// FaultOf returns the fault behind an error of this package, or "" for nil.
func FaultOf(err error) Fault {
	if f, ok := errors.AsType[Fault](err); ok || err == nil {
		return f
	}
	return Forged
}
