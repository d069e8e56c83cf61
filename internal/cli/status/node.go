package status

import (
	"cmp"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

// reportedNode has what an agent says of itself, which is the same in a cluster and in a local pool.
func reportedNode(name string, agent v1alpha1.AgentStatus) Node {
	return Node{
		Name: name, Volumes: len(agent.Volumes), Troubles: reportedTroubles(agent),
		MissingCopies: agent.Rebalance.MissingCopies, SurplusCopies: agent.Rebalance.SurplusCopies,
	}
}

func reportedTroubles(agent v1alpha1.AgentStatus) (troubles []string) {
	for _, t := range agent.Troubles {
		troubles = append(troubles, t.Task+": "+t.Error)
	}
	for _, v := range agent.Volumes {
		if trouble := cmp.Or(v.Error, v.Damage); trouble != "" {
			troubles = append(troubles, trouble)
		}
	}
	return troubles
}
