package algorithm

// Subject is what an applet works on: its own router, or one of that router's links.
type Subject interface {
	// Measure returns a reading, if the router has one of that name. docs/algorithms.md lists them.
	Measure(name string) (value float64, ok bool)
	// Advertise gives the subject a property until the applet next runs. The value is a
	// float64, a bool or a string.
	Advertise(name string, value any)
}

// registered is what this module's exports call. A module is a whole program, so it has one of each at most.
var registered struct {
	route  func(*Snapshot) Table
	applet func(router Subject, links map[string]Subject)
}

// Register makes a function the module's algorithm. Call it from init, since a module's main never
// runs. Each run starts with fresh memory, so the table depends on nothing but the snapshot.
func Register(route func(*Snapshot) Table) { registered.route = route }

// RegisterApplet makes a function the module's applet. Call it from init. It is run once in each
// period, with the links by the names of their interfaces, and keeps its memory from run to run.
func RegisterApplet(applet func(router Subject, links map[string]Subject)) {
	registered.applet = applet
}
