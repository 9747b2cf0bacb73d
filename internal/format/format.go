// Package format refuses a file or a message that a later nira wrote, in the same words
// everywhere. docs/compatibility.md lists the formats and their versions.
package format

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/fxamacker/cbor/v2"
)

// ErrLater is in each error of this package. It is no damage, so nobody should be told to remove anything.
var ErrLater = errors.New("upgrade nira")

// Check refuses a version above ours. What is named as in "the invitation".
func Check(what string, theirs, ours uint64) error {
	if theirs <= ours {
		return nil
	}
	return fmt.Errorf("%s is of version %d, and this nira reads up to version %d; %w", what, theirs, ours, ErrLater)
}

// CheckJSON reads only the key "version" of an object, since a later version may have changed all the rest.
// What has no version passes, for the caller's decoder to judge.
func CheckJSON(what string, text []byte, ours uint64) error {
	var head struct {
		Version uint64 `json:"version"`
	}
	_ = json.Unmarshal(text, &head)
	return Check(what, head.Version, ours)
}

// CheckCBOR is CheckJSON for the key 0 of a map.
func CheckCBOR(what string, data []byte, ours uint64) error {
	var head struct {
		Version uint64 `cbor:"0,keyasint"`
	}
	_ = cbor.Unmarshal(data, &head)
	return Check(what, head.Version, ours)
}
