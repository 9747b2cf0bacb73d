package border

import "github.com/nira/nira/forwarder"

type tunnelSide struct{}

func (*router) addTunnelPorts(*forwarder.Ports) {}
