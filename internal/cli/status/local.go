package status

import (
	"context"

	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/local"
)

// OfLocal asks the agents of a local pool. A node's capacity is an equal part of the disk that they share.
func OfLocal(ctx context.Context, p *local.Pool) (Status, error) {
	state, err := p.State()
	if err != nil {
		return Status{}, err
	}
	images, err := p.List(ctx)
	if err != nil {
		return Status{}, err
	}
	reports, _ := p.PromptReports(ctx) // an agent that does not answer is shown as away

	layout, volumes := state.Layout, map[string]int{}
	storing := len(reports) - len(state.ComputeNodes)
	r := Repository{Name: local.Namespace, State: "Stopped", Epoch: int64(layout.Epoch), Copies: min(layout.Copies, storing), Images: []Image{}}
	r.ObjectStore = localObjectStore(state, reports)
	usable, total := map[string]float64{}, 0.0
	for i, placed := range layout.Table.Nodes() {
		usable[placed.Name] = float64(layout.Table.Usable()[i])
		total += usable[placed.Name]
	}
	for i, report := range reports {
		n := reportedNode(local.NodeName(i), kube.AgentStatus(report))
		n.State, n.SharePercent = "Away", 100*usable[n.Name]/total
		n.Compute = state.ComputeNodes[n.Name]
		n.CapacityBytes, n.UsedBytes = report.DiskBytes/int64(len(reports)), report.UsedBytes
		if report.StoreID != "" {
			n.State, r.State = "Serving", catalog.Ready
			r.Rebalancing = r.Rebalancing || report.EpochReached < layout.Epoch || n.MissingCopies+n.SurplusCopies > 0
		}
		for _, v := range report.Volumes {
			if v.Home == "" {
				volumes[v.Spec.ImageName]++
			}
		}
		r.Nodes = append(r.Nodes, n)
	}
	for _, img := range images {
		r.Images = append(r.Images, Image{local.Namespace, img, volumes[img.Name]})
	}
	return Status{Repositories: []Repository{r}}, nil
}
