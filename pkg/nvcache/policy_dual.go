package nvcache

// dualThreshold starts to destage above high percent dirty and goes on down to low percent, so that the disk is
// disturbed seldom and writes find room. Equal thresholds make the paper's single threshold, and 100 its write-behind.
type dualThreshold struct{ high, low int64 }

func (p dualThreshold) cleaning(was bool, l load) bool {
	threshold := p.high
	if was {
		threshold = p.low
	}
	return l.dirty*100 > threshold*l.capacity
}
