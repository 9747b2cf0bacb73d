package agent

import "context"

func (*agent) runTunnel(context.Context) error { return nil }
