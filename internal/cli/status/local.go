package status

import (
	"cmp"
	"context"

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
	reports, _ := p.Reports(ctx) // an agent that does not answer is shown as away

	layout, volumes := state.Layout, map[string]int{}
	r := Repository{Name: local.Namespace, State: "Stopped", Epoch: int64(layout.Epoch), Copies: min(layout.Copies, len(reports)), Images: []Image{}}
	usable, total := map[string]float64{}, 0.0
	for i, placed := range layout.Table.Nodes() {
		usable[placed.Name] = float64(layout.Table.Usable()[i])
		total += usable[placed.Name]
	}
	for i, report := range reports {
		n := Node{
			Name: local.NodeName(i), State: "Away", CapacityBytes: report.DiskBytes / int64(len(reports)), SharePercent: 100 * usable[local.NodeName(i)] / total,
			UsedBytes: report.UsedBytes, Volumes: len(report.Volumes), MissingCopies: report.Rebalance.Missing, SurplusCopies: report.Rebalance.Surplus,
		}
		if report.StoreID != "" {
			n.State, r.State = "Serving", catalog.Ready
			r.Rebalancing = r.Rebalancing || report.EpochReached < layout.Epoch || n.MissingCopies+n.SurplusCopies > 0
		}
		for _, t := range report.Troubles {
			n.Troubles = append(n.Troubles, t.Task+": "+t.Error)
		}
		for _, v := range report.Volumes {
			volumes[v.Spec.ImageName]++
			if trouble := cmp.Or(v.Error, v.Damage); trouble != "" {
				n.Troubles = append(n.Troubles, trouble)
			}
		}
		r.Nodes = append(r.Nodes, n)
	}
	for _, img := range images {
		r.Images = append(r.Images, Image{local.Namespace, img, volumes[img.Name]})
	}
	return Status{Repositories: []Repository{r}}, nil
}
