package choice

// Preview returns a copy that knows as much of each route, under another policy.
// It is only to be read.
func (c *Chooser) Preview(policy Policy) *Chooser {
	trial := &Chooser{policy: policy, blame: c.blame}
	for _, r := range c.candidates {
		trial.candidates = append(trial.candidates, new(*r))
	}
	trial.applyPolicy()
	if ranked := trial.ranked(); len(ranked) > 0 {
		trial.active = ranked[0]
	}
	trial.pairTwins()
	return trial
}
