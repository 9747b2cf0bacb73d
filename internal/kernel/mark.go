package kernel

// Mark tells one daemon's kernel state from all other.
type Mark struct {
	// Protocol marks routes.
	Protocol uint8
	// Metric marks addresses. Routes have it too, so that ours never replace
	// another's; being high, it lets another's win.
	Metric uint32
	Table  string
	// Rules means that the policy rules that have Protocol are the Keeper's too.
	Rules bool
	// Guest means that its addresses share interfaces with those that the kernel autoconfigures.
	Guest bool
}

// The route protocols, of which each part that keeps kernel state has its own.
const (
	BorderProtocol = 178 + iota
	AgentProtocol
	RouteServerProtocol
	SharesProtocol
)

// OurProtocol reports whether a route protocol is one of those.
func OurProtocol(protocol uint8) bool {
	return protocol >= BorderProtocol && protocol <= SharesProtocol
}
