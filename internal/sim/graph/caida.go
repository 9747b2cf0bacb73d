package graph

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/config"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/internal/textfile"
)

// This file reads CAIDA's format: a line "PROVIDER|CUSTOMER|-1" or "PEER|PEER|0"
// for each link, to which serial-2 adds "|SOURCE".

type asNumber = uint32

type relationship struct {
	ends    [2]asNumber
	peering bool
	line    int32
}

func parseRelationships(path string, text []byte) (*File, error) {
	var all []relationship
	var clique []asNumber
	seen, number, inferred := map[[2]asNumber]int32{}, 0, false
	for line := range strings.Lines(string(text)) {
		number++
		line, comment, _ := strings.Cut(line, "#")
		// The clique that CAIDA inferred is newer than the one that it began with.
		title, members, _ := strings.Cut(strings.TrimSpace(comment), ":")
		if title == "inferred clique" || (title == "input clique" || title == "clique") && !inferred {
			listed, err := parseNumbers(strings.Fields(members))
			if err != nil {
				return nil, &textfile.Error{File: path, Line: number, Err: fmt.Errorf("the clique: %w", err)}
			}
			clique, inferred = listed, title == "inferred clique"
		}
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		r, err := parseRelationship(line)
		r.line = int32(number)
		key := [2]asNumber{min(r.ends[0], r.ends[1]), max(r.ends[0], r.ends[1])}
		if earlier, repeated := seen[key]; err == nil && repeated {
			err = r.agree(all[earlier])
		} else {
			seen[key], all = int32(len(all)), append(all, r)
		}
		if err != nil {
			return nil, &textfile.Error{File: path, Line: number, Err: err}
		}
	}
	if len(all) == 0 {
		return nil, fmt.Errorf("%s has no links; give a topology file, or a CAIDA relationship file", path)
	}
	return fromRelationships(path, all, clique), nil
}

func parseRelationship(line string) (r relationship, err error) {
	fields := strings.SplitN(line, "|", 5)
	if len(fields) < 3 || len(fields) > 4 {
		return r, fmt.Errorf(`%.60q is no link; write "PROVIDER|CUSTOMER|-1" or "PEER|PEER|0"`, line)
	}
	ends, err := parseNumbers(fields[:2])
	switch kind := strings.TrimSpace(fields[2]); {
	case err != nil:
		return r, err
	case kind != "-1" && kind != "0":
		return r, fmt.Errorf("the relationship %.20q is unknown; write -1 for a provider and its customer, or 0 for peers", kind)
	case ends[0] == ends[1]:
		return r, fmt.Errorf("%d has a link to itself, which is a cycle; remove it", ends[0])
	default:
		return relationship{ends: [2]asNumber(ends), peering: kind == "0"}, nil
	}
}

func parseNumbers(fields []string) ([]asNumber, error) {
	numbers := make([]asNumber, len(fields))
	for i, field := range fields {
		n, err := strconv.ParseUint(strings.TrimSpace(field), 10, 32)
		if numbers[i] = asNumber(n); err != nil {
			return nil, fmt.Errorf("%.20q is not an AS number; write one from 0 to 4294967295", field)
		}
	}
	return numbers, nil
}

// agree lets a link be repeated, but not contradicted.
func (r relationship) agree(earlier relationship) error {
	switch both := fmt.Sprintf("%d and %d", r.ends[0], r.ends[1]); {
	case r.peering != earlier.peering:
		return fmt.Errorf("%s have another relationship on line %d; keep one", both, earlier.line)
	case !r.peering && r.ends != earlier.ends:
		return fmt.Errorf("a provider cycle: %s buy from each other, here and on line %d; keep one", both, earlier.line)
	}
	return nil
}

// fromRelationships lists the domains by their numbers, so that the order of the
// lines changes nothing.
func fromRelationships(path string, all []relationship, clique []asNumber) *File {
	f, place := &File{path: path}, map[asNumber]int{}
	for _, r := range all {
		place[r.ends[0]], place[r.ends[1]] = 0, 0
	}
	for i, as := range slices.Sorted(maps.Keys(place)) {
		place[as], f.names = i, append(f.names, addressing.Domain(strconv.FormatUint(uint64(as), 10)))
	}
	f.budgets = slices.Repeat([]speaker.Budget{config.Budget{}.OrDefault()}, len(f.names))
	for _, r := range all {
		if ends := (link{place[r.ends[0]], place[r.ends[1]]}); r.peering {
			f.peerings = append(f.peerings, ends)
		} else {
			f.transit = append(f.transit, ends)
		}
	}
	slices.SortFunc(f.transit, func(a, b link) int { return slices.Compare(a[:], b[:]) })
	for _, as := range clique {
		if i, ok := place[as]; ok { // a clique outlives some of its members
			f.clique = append(f.clique, i)
		}
	}
	return f
}
