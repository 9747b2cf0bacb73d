package clean

import "github.com/nira/nira/internal/kernel"

// neighbours are those of one-way links.
func neighbours() (items []Item, err error) {
	var ours []kernel.Neighbour
	err = withNeighbours(func(k kernel.Neighbours) (err error) {
		ours, err = k.List()
		return err
	})
	for _, n := range ours {
		items = append(items, Item{"neighbour", n.Address.String(), func() error {
			return withNeighbours(func(k kernel.Neighbours) error { return k.Remove(n) })
		}})
	}
	return items, err
}

func withNeighbours(f func(kernel.Neighbours) error) error {
	k, err := kernel.OpenNeighbours()
	if err != nil {
		return err
	}
	defer k.Close()
	return f(k)
}
