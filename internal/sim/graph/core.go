package graph

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/nira/nira/internal/topology"
)

// Core says which domains form the Core: so many of those with most customers,
// or if it is 0, those that the file names. It is a command-line flag.
type Core int

// Set reads "top:N" or "clique".
func (c *Core) Set(text string) error {
	digits, top := strings.CutPrefix(text, "top:")
	n, err := strconv.Atoi(digits)
	switch {
	case text == "clique":
		*c = 0
	case top && err == nil && n >= 1 && n <= topology.CorePrefixCount:
		*c = Core(n)
	default:
		return fmt.Errorf(`write "clique", or "top:N" with N from 1 to %d`, topology.CorePrefixCount)
	}
	return nil
}

func (c Core) String() string {
	if c == 0 {
		return "clique"
	}
	return fmt.Sprint("top:", int(c))
}

// Type names the flag's value in the help.
func (Core) Type() string { return "top:N|clique" }

// core marks the chosen domains.
func (f *File) core(choice Core) ([]bool, error) {
	members := f.clique
	switch top := int(choice); {
	case top > len(f.names):
		return nil, fmt.Errorf("%s has only %d domains; choose a smaller Core than %s", f.path, len(f.names), choice)
	case top > 0:
		members = f.largest()[:top]
	case len(members) == 0:
		return nil, fmt.Errorf("%s names no clique of its domains; choose the Core with --core top:N", f.path)
	case len(members) > topology.CorePrefixCount:
		return nil, fmt.Errorf("the clique of %s has %d domains, and the limit is %d; use --core top:N", f.path, len(members), topology.CorePrefixCount)
	}
	core := make([]bool, len(f.names))
	for _, i := range members {
		core[i] = true
	}
	return core, nil
}

// largest orders the domains by their customers. Ties go to the lower number,
// which is the shorter name or else the earlier.
func (f *File) largest() []int {
	customers, order := make([]int, len(f.names)), make([]int, len(f.names))
	for _, l := range f.transit {
		customers[l[0]]++
	}
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int {
		return cmp.Or(customers[b]-customers[a], len(f.names[a])-len(f.names[b]), cmp.Compare(f.names[a], f.names[b]))
	})
	return order
}
