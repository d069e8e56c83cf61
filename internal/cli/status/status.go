// Package status describes the pools of a cluster, or a local one, at a glance.
package status

import (
	"cmp"
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/kube/catalog"
)

// Status is what `paceline status` prints.
type Status struct {
	Repositories []Repository `json:"repositories"`
	// Unassigned lists the nodes whose agent belongs to no repository.
	Unassigned []Node `json:"unassigned,omitempty"`
}

// Repository is one pool.
type Repository struct {
	Name string `json:"name"`
	// State is Ready, or the reason why the pool is not.
	State  string `json:"state"`
	Epoch  int64  `json:"epoch"`
	Copies int    `json:"copies"`
	// Rebalancing says that a node has copies to fetch or to drop, or has yet to find out.
	Rebalancing bool    `json:"rebalancing"`
	Nodes       []Node  `json:"nodes"`
	Images      []Image `json:"images"`
	// CleanUpBlocked says why no deleted image's chunks are being freed.
	CleanUpBlocked string `json:"cleanUpBlocked,omitempty"`
	// ObjectStore is nil unless the pool has a bucket.
	ObjectStore *ObjectStore `json:"objectStore,omitempty"`
}

// Node is one of its nodes.
type Node struct {
	Name          string  `json:"name"`
	State         string  `json:"state"`
	CapacityBytes int64   `json:"capacityBytes"`
	SharePercent  float64 `json:"sharePercent"`
	UsedBytes     int64   `json:"usedBytes"`
	Volumes       int     `json:"volumes"`
	MissingCopies int64   `json:"missingCopies"`
	SurplusCopies int64   `json:"surplusCopies"`
	// Compute says that the node stores nothing, so its capacity is not the pool's.
	Compute bool `json:"compute,omitempty"`
	// Troubles lists what needs somebody's attention.
	Troubles []string `json:"troubles,omitempty"`
	// Moves lists the volumes that are on their way to or from the node. Volumes counts only those whose home it is.
	Moves []Move `json:"moves,omitempty"`
}

// Move is a node's account of a volume that is changing nodes, or is used away from its home.
type Move struct {
	Volume string `json:"volume"`
	Home   string `json:"home"`
	State  string `json:"state"`
}

// Image is one of its images.
type Image struct {
	Namespace string `json:"namespace"`
	catalog.Image
	Volumes int `json:"volumes"`
}

// Rows lays a status out as the rows of a table.
func (s Status) Rows() (rows [][]string) {
	for i, r := range s.Repositories {
		if i > 0 {
			rows = append(rows, nil)
		}
		rows = append(rows, r.rows()...)
	}
	if len(s.Repositories) == 0 {
		rows = append(rows, []string{"There is no ImageRepository."})
	}
	if len(s.Unassigned) > 0 {
		rows = append(append(rows, nil, []string{"In no repository:"}), nodeRows(s.Unassigned)...)
	}
	return rows
}

func (r Repository) rows() [][]string {
	var sum Node
	for _, n := range r.Nodes {
		if n.Compute {
			continue
		}
		sum.UsedBytes, sum.CapacityBytes = sum.UsedBytes+n.UsedBytes, sum.CapacityBytes+n.CapacityBytes
		sum.MissingCopies, sum.SurplusCopies = sum.MissingCopies+n.MissingCopies, sum.SurplusCopies+n.SurplusCopies
	}
	movement := "No copies are on the move."
	if r.Rebalancing {
		movement = fmt.Sprintf("Rebalancing: %d copies to fetch, %d to drop.", sum.MissingCopies, sum.SurplusCopies)
	}
	rows := [][]string{
		{fmt.Sprintf("Repository %s: %s, epoch %d, copies %d, %s of %s used", r.Name, r.State, r.Epoch, r.Copies, size(sum.UsedBytes), size(sum.CapacityBytes))},
	}
	rows = append(rows, r.ObjectStore.rows()...)
	if r.CleanUpBlocked != "" {
		rows = append(rows, []string{"! Nothing is swept: " + kube.Line(r.CleanUpBlocked, 500)})
	}
	if len(r.Nodes) > 0 {
		rows = append(append(rows, []string{movement}, nil), nodeRows(r.Nodes)...)
	}
	if len(r.Images) > 0 {
		rows = append(rows, nil, []string{"IMAGE", "STATE", "SIZE", "STORED", "VOLUMES"})
	}
	for _, i := range r.Images {
		rows = append(rows, []string{i.Namespace + "/" + i.Name, i.State, size(i.VirtualBytes), size(i.StoredBytes), fmt.Sprint(i.Volumes)})
	}
	return rows
}

func nodeRows(nodes []Node) [][]string {
	rows, notes := [][]string{{"NODE", "STATE", "CAPACITY", "SHARE", "USED", "VOLUMES", "TO FETCH", "TO DROP"}}, [][]string{}
	for _, n := range nodes {
		share := fmt.Sprintf("%.1f%%", n.SharePercent)
		if n.Compute {
			share = "compute"
		}
		rows = append(rows, []string{
			n.Name, cmp.Or(n.State, "Pending"), size(n.CapacityBytes), share, size(n.UsedBytes),
			fmt.Sprint(n.Volumes), fmt.Sprint(n.MissingCopies), fmt.Sprint(n.SurplusCopies),
		})
		for _, trouble := range n.Troubles {
			notes = append(notes, []string{"! " + n.Name + ": " + kube.Line(trouble, 500)})
		}
		for _, move := range n.Moves {
			notes = append(notes, []string{"> " + n.Name + ": " + kube.Line(fmt.Sprintf("volume %s, at home on %s: %s", move.Volume, move.Home, move.State), 500)})
		}
	}
	return append(rows, notes...)
}

func size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }
