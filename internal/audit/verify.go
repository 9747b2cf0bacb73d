package audit

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/format"
	"github.com/nira/nira/internal/textfile"
	"github.com/nira/nira/internal/trust"
)

const (
	// MaxEntries is the largest ring, whose export fits in maxFile bytes.
	MaxEntries = 100_000
	maxFile    = 256 << 20
	// maxListed bounds the invalid statements that a report describes.
	maxListed = 20
)

// Report is the verdict on some rings.
type Report struct {
	// Statements counts each once. Those under a certificate that has since been revoked are Genuine too.
	Statements int `json:"statements"`
	Genuine    int `json:"genuine"`
	Revoked    int `json:"revoked"`
	// Invalid describes the first few that are not genuine.
	Invalid        []string        `json:"invalid"`
	Contradictions []Contradiction `json:"contradictions"`
}

// Contradiction is two statements of one domain that cannot both be true.
type Contradiction struct {
	Domain addressing.Domain `json:"domain"`
	Root   addressing.Domain `json:"root"`
	// Revoked means that a key was, and may have been stolen.
	Revoked bool       `json:"revoked,omitempty"`
	Proof   [2]Exhibit `json:"proof"`
}

// Exhibit is half of a proof.
type Exhibit struct {
	Says string `json:"says"`
	File string `json:"file"`
	Entry
}

// Proof returns the contradictions as a ring, which anyone can verify.
func (r Report) Proof() Export {
	proof := Export{Version: version, Entries: []Entry{}}
	for _, c := range r.Contradictions {
		proof.Entries = append(proof.Entries, c.Proof[0].Entry, c.Proof[1].Entry)
	}
	return proof
}

// SaveProof writes that ring to a new file.
func (r Report) SaveProof(path string) error {
	return textfile.Create(path, 0o644, func(file *os.File) error { return json.NewEncoder(file).Encode(r.Proof()) })
}

// Err is nil if every statement is genuine, and no two contradict each other.
func (r Report) Err() error {
	var liars addressing.Path
	for _, c := range r.Contradictions {
		liars = append(liars, c.Domain)
	}
	if len(liars) > 0 {
		return fmt.Errorf("contradictory statements were signed by %s", liars.Join(", "))
	} else if r.Genuine < r.Statements {
		return errors.New("not every statement is genuine; check that the roots are the right ones, and the files unaltered")
	}
	return nil
}

type exhibit struct {
	trust.Statement
	Exhibit
	revoked bool
}

// topic has the statements that could contradict each other: one domain's grants out of one
// prefix, or its records of one link with one serial. No root can speak for another's domains.
type topic struct {
	domain, root, link addressing.Domain
	parent             netip.Prefix
	serial             int64
}

// Verify checks exported rings, and names each domain that has contradicted itself, once. It takes no
// account of the time, since a statement is proof even after it has expired.
func Verify(roots *trust.Roots, files []string) (Report, error) {
	r, seen, topics := Report{Invalid: []string{}, Contradictions: []Contradiction{}}, map[[sha256.Size]byte]bool{}, map[topic][]exhibit{}
	var order []topic
	for _, file := range files {
		ring, err := read(file)
		if err != nil {
			return r, err
		}
		for i, entry := range ring.Entries {
			hash := sha256.Sum256(entry.Statement)
			if seen[hash] {
				continue
			}
			seen[hash], r.Statements = true, r.Statements+1
			s, certificate, err := verify(roots, entry)
			if certificate == nil {
				if len(r.Invalid) < maxListed {
					r.Invalid = append(r.Invalid, fmt.Sprintf("%s, entry %d: %v", file, i+1, err))
				}
				continue
			} else if r.Genuine++; err != nil {
				r.Revoked++
			}
			t := topic{domain: s.Issuer.Fold(), root: certificate.Root, parent: s.Parent}
			if s.Kind == trust.Link {
				t.link, t.parent, t.serial = s.Subject.Fold(), netip.Prefix{}, s.Serial
			} else if s.Kind != trust.Grant || !s.Parent.IsValid() {
				continue
			}
			if topics[t] == nil {
				order = append(order, t)
			}
			topics[t] = append(topics[t], exhibit{s, Exhibit{s.String(), file, entry}, err != nil})
		}
	}
	named := map[[2]addressing.Domain]bool{}
	for _, t := range order {
		if a, b, found := contradiction(topics[t]); found && !named[[2]addressing.Domain{t.domain, t.root}] {
			named[[2]addressing.Domain{t.domain, t.root}] = true
			r.Contradictions = append(r.Contradictions, Contradiction{a.Issuer, t.root, a.revoked || b.revoked, [2]Exhibit{a.Exhibit, b.Exhibit}})
		}
	}
	return r, nil
}

func read(file string) (ring Export, err error) {
	text, err := textfile.ReadUpTo(file, maxFile)
	if err != nil {
		return ring, err
	} else if err := format.CheckJSON(file, text, version); err != nil {
		return ring, err
	} else if err := json.Unmarshal(text, &ring); err != nil || ring.Version < 1 {
		return ring, fmt.Errorf(`%s is not a ring, or is cut short; make one with "nira audit export"`, file)
	} else if len(ring.Entries) > MaxEntries {
		return ring, fmt.Errorf("%s has %d entries; the limit is %d", file, len(ring.Entries), MaxEntries)
	}
	return ring, nil
}

func verify(roots *trust.Roots, e Entry) (s trust.Statement, c *trust.Certificate, err error) {
	statements, err := trust.Split(string(e.Statement))
	if len(statements) != 1 {
		return s, nil, cmp.Or(err, errors.New("it is not one statement"))
	}
	c, err = roots.Verify(statements[0])
	return statements[0], c, err
}

// contradiction finds one among the statements of a topic.
func contradiction(all []exhibit) (a, b exhibit, found bool) {
	// In order of prefix, those that overlap a grant follow it.
	slices.SortStableFunc(all, func(a, b exhibit) int {
		return cmp.Or(a.Prefix.Addr().Compare(b.Prefix.Addr()), cmp.Compare(a.Prefix.Bits(), b.Prefix.Bits()), cmp.Compare(a.Issued, b.Issued))
	})
	if all[0].Kind == trust.Link {
		i := slices.IndexFunc(all, func(e exhibit) bool { return e.Up != all[0].Up || e.Digest != all[0].Digest })
		return all[0], all[max(i, 0)], i >= 0
	}
	// Renewals make long runs with one holder, so each grant is compared only with those to others.
	holders := map[addressing.Domain][]exhibit{}
	for _, b := range all {
		for holder, earlier := range holders {
			if holder == b.Subject.Fold() {
				continue
			} else if earlier = slices.DeleteFunc(earlier, func(a exhibit) bool { return !a.Prefix.Overlaps(b.Prefix) }); len(earlier) == 0 {
				delete(holders, holder)
				continue
			}
			holders[holder] = earlier
			if i := slices.IndexFunc(earlier, func(a exhibit) bool { return a.Issued < b.Expires && b.Issued < a.Expires }); i >= 0 {
				return earlier[i], b, true
			}
		}
		holders[b.Subject.Fold()] = append(holders[b.Subject.Fold()], b)
	}
	return a, b, false
}
