package lint

// Sites that share a named route cost sites times routes to check, though Caddy loads that route once. So all work
// that can grow faster than the config is counted. Its unit is a comparison of two short strings, about 10 ns. A count,
// unlike a clock, gives the same warnings on each load and each machine.
const (
	costLookup  = 20    // a few uses of a map
	costCopy    = 100   // of a route or a handler, or of a small map
	costFile    = 1_000 // a few system calls
	costWarning = 5_000 // which is kept, sorted and logged

	workPerConfig  = 50_000_000
	workPerHandler = 4_000  // in the config, which takes Caddy longer than that to load
	workPerSite    = 20_000 // is left for each, whatever the sites before it have cost; a small one needs less

	walkDivisor      = 2  // a walk leaves the rest to the checks
	maxSampleDivisor = 16 // a tangled site gives up early, and so costs the later ones little
)

// budget is the work that some checks may still do.
type budget struct{ left int }

// overBudget is the panic by which spend leaves a deep recursion. It never gets past allowsPart.
type overBudget struct{}

func newBudget(servers []*server) *budget {
	b := &budget{left: workPerConfig}
	for _, server := range servers {
		b.left += workPerHandler * len(server.handlers)
	}
	return b
}

func (b *budget) spend(units int) {
	b.left -= units
	if b.left < 0 {
		panic(overBudget{})
	}
}

// allows runs the work for one site, and reports whether it got to its end.
func (b *budget) allows(work func()) bool {
	b.left = max(b.left, workPerSite)
	return b.allowsPart(1, work)
}

// allowsPart is like allows, for work that may take only a fraction of what is left.
func (b *budget) allowsPart(divisor int, work func()) bool {
	kept := b.left - b.left/divisor
	b.left -= kept
	defer func() {
		b.left = max(b.left, 0) + kept
		if cause := recover(); cause != nil && cause != (overBudget{}) {
			panic(cause)
		}
	}()
	work()
	return true
}
