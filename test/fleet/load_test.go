package fleet_test

import "time"

// load is the seconds for which the busiest part of each kind has worked in a run. The part that comes nearest to the
// run's time is its bottleneck.
type load struct {
	Disk      float64 `json:"disk"`
	Sending   float64 `json:"sending"`
	Receiving float64 `json:"receiving"`
	// Processor is the mean of a node's cores.
	Processor float64 `json:"processor"`
}

// work is how long each part of a node has worked in all.
type work struct{ disk, sending, receiving, processor time.Duration }

// work returns that of each node.
func (p *virtualPool) work() []work {
	nodes := make([]work, len(p.disks))
	for node, data := range p.disks {
		h := p.fabric.hosts[nodeName(node)]
		nodes[node] = work{data.Busy(), h.sending.busy(), h.receiving.busy(), h.processor.busy()}
	}
	return nodes
}

func loadBetween(before, after []work) (l load) {
	for node, b := range before {
		a := after[node]
		l.Disk = max(l.Disk, (a.disk - b.disk).Seconds())
		l.Sending = max(l.Sending, (a.sending - b.sending).Seconds())
		l.Receiving = max(l.Receiving, (a.receiving - b.receiving).Seconds())
		l.Processor = max(l.Processor, (a.processor - b.processor).Seconds())
	}
	return l
}
