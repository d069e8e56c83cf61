package status

import (
	"cmp"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/kube"
)

// reportedNode has what an agent says of itself, which is the same in a cluster and in a local pool.
func reportedNode(name string, agent v1alpha1.AgentStatus) Node {
	node := Node{
		Name: name, Volumes: kube.HomeVolumes(agent.Volumes), Troubles: reportedTroubles(agent),
		MissingCopies: agent.Rebalance.MissingCopies, SurplusCopies: agent.Rebalance.SurplusCopies,
	}
	for _, v := range agent.Volumes {
		if v.Moving != "" || v.Home != "" && v.Published {
			node.Moves = append(node.Moves, Move{Volume: v.ID, Home: cmp.Or(v.Home, name), State: cmp.Or(v.Moving, "Its reads and writes are forwarded")})
		}
	}
	return node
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
