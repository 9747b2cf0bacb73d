package border

import (
	"context"

	"github.com/nira/nira/internal/config"
)

type edgeSide struct{}

// adoptEdge runs in the loop, or before it starts.
func (*router) adoptEdge(*config.Border) error { return nil }

// edgeOnKernel runs in the loop, after a change to an interface or to our routes.
func (*router) edgeOnKernel() {}

func (*router) runEdge(context.Context) error { return nil }
