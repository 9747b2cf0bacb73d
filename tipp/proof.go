package tipp

import "encoding/base64"

// MaxProof is the size of a chain's proof, in bytes. Any other is one statement, of maxStatement.
const MaxProof, maxStatement = 12 << 10, 2 << 10

// Proof is signed statements, which TIPP carries and does not read. It may be empty.
// docs/trust.md specifies them.
type Proof string

// MarshalText gives base64.
func (p Proof) MarshalText() ([]byte, error) {
	return base64.StdEncoding.AppendEncode(nil, []byte(p)), nil
}

// UnmarshalText undoes MarshalText.
func (p *Proof) UnmarshalText(text []byte) error {
	raw, err := base64.StdEncoding.AppendDecode(nil, text)
	*p = Proof(raw)
	return err
}
