package simulate

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/interior/advert"
)

// maxRouters is the most that one authority may have.
const maxRouters = 4096

// Result is how an interior converged.
type Result struct {
	Links int
	// Time is on the virtual clock, from the start of every router at once. Each wire takes 1 ms.
	Time time.Duration
	// Adverts were sent in that time, over all links.
	Adverts int
	// Snapshot is the first router's. Each link has a delay, a bandwidth, a cost and a risk.
	Snapshot *algorithm.Snapshot
}

// Converge starts routers on a ring with random chords, about three links to each. It
// returns once every router has every link, and the way to every other.
func Converge(routers int, seed uint64) (Result, error) {
	if routers < 2 || routers > maxRouters {
		return Result{}, fmt.Errorf("an interior of %d routers cannot be simulated; give 2 to %d", routers, maxRouters)
	}
	n, err := newNetwork(advert.Authority{Routers: routers, Buffer: 4 << 20})
	for i := 0; i < routers && err == nil; i++ {
		_, err = n.addRouter()
	}
	if err != nil {
		return Result{}, err
	}
	random, result := rand.New(rand.NewPCG(seed, 0)), Result{Links: routers + routers/2}
	for i, r := range n.routers {
		if join(r, n.routers[(i+1)%routers]); i%2 == 1 {
			join(r, n.routers[(i+1+random.IntN(routers-1))%routers])
		}
	}
	for _, r := range n.routers {
		if err := n.start(r); err != nil {
			return Result{}, err
		}
		properties := map[string]algorithm.Properties{}
		for _, e := range r.ends {
			properties[e.Name] = algorithm.Properties{"delay": 1 + 9*random.Float64(), "bandwidth": 1e9 * float64(1+random.IntN(100)), "cost": float64(1 + random.IntN(10)), "risk": float64(random.IntN(10))}
		}
		r.node.SetProperties(properties)
	}
	const patience, step = 10 * time.Second, 5 * time.Millisecond
	for converged := 0; converged < routers; {
		if v := n.routers[converged].view(); len(v.Snapshot.Links) == 2*result.Links && len(v.Shortest) == routers-1 {
			converged++
		} else if n.run(step); result.Time > patience {
			return Result{}, fmt.Errorf("after %v, %s reaches %d of %d routers", patience, n.routers[converged].name, len(v.Shortest), routers-1)
		} else {
			result.Time += step
		}
	}
	result.Adverts, result.Snapshot = n.adverts, n.routers[0].view().Snapshot
	return result, nil
}

func (r *router) view() *interior.View { return interior.NewView(r.node.Graph(), r.node.Links) }
