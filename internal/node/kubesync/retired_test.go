package kubesync

import (
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/pool"
)

// formerMember describes a tainted node whose data folder is a pool's.
type formerMember struct {
	// lostSince is from now, and 0 for a node that is not lost.
	lostSince                      time.Duration
	noStorageNode, placed, volumes bool
	// home is that of its volume, if that is another node.
	home string
}

func (m formerMember) configure(t *testing.T) (*corev1.Node, Config) {
	engine := &puppet{}
	if m.volumes {
		engine.report.Volumes = []pool.Volume{{Spec: pool.VolumeSpec{ID: "volume"}, Home: m.home}}
	}
	node, config := taintedAgent(t, engine)
	placed := []string{"other"}
	if m.placed {
		placed = append(placed, node.Name)
	}
	check(t, engine.Apply(t.Context(), pool.State{Layout: newRepository(t, placed...).layout}))
	if m.noStorageNode {
		return node, config
	}
	status := v1alpha1.StorageNodeStatus{AgentStatus: v1alpha1.AgentStatus{PoolID: "reported earlier"}}
	if m.lostSince != 0 {
		status.Lost, status.AwaySince = true, new(metav1.NewTime(time.Now().Add(m.lostSince)))
	}
	setStatus(t, create(t, storageNode(node.Name)), status)
	return node, config
}

func TestOnlyANodeThatHasLeftIsKeptOutByATaint(t *testing.T) {
	needServer(t)
	for name, test := range map[string]struct {
		formerMember
		retired bool
	}{
		"lost":                     {formerMember{lostSince: -time.Hour}, true},
		"deleted":                  {formerMember{noStorageNode: true}, true},
		"back with the same pod":   {formerMember{lostSince: time.Hour}, false},
		"drained":                  {formerMember{}, false},
		"deleted and still placed": {formerMember{noStorageNode: true, placed: true}, false},
		"lost with a volume":       {formerMember{lostSince: -time.Hour, volumes: true}, false},
		"lost with a forwarder":    {formerMember{lostSince: -time.Hour, volumes: true, home: "other"}, true},
	} {
		_, config := test.configure(t)
		link, err := Open(config)
		check(t, err)
		var taint string
		eventually(t, "the agent's rights", func() bool {
			taint, err = link.reportRetirement(t.Context())
			return err == nil
		})
		if (taint != "") != test.retired {
			t.Errorf("a node that is %s is retired for the taint %q", name, taint)
		}
	}
}

func TestRetiredNodeReportsOnlyItsTaintUntilThatGoes(t *testing.T) {
	needServer(t)
	node, config := formerMember{lostSince: -time.Hour}.configure(t)
	stop := run(t, config)
	retired := awaitStatus(t, node.Name, "the taint", func(s v1alpha1.StorageNodeStatus) bool { return s.BarringTaint == "gpu:NoSchedule" })
	if status := retired.Status; status.PoolID != "" || status.Address != "" {
		t.Errorf("the retired node reports %+v", status)
	}
	stop()

	// As an operator does that knows no such taint.
	setStatus(t, retired, map[string]any{"lost": nil, "awaySince": nil})
	link, err := Open(config)
	check(t, err)
	if taint, err := link.reportRetirement(t.Context()); taint == "" || err != nil {
		t.Errorf("after a restart the taint is %q (%v)", taint, err)
	}
	background(t, link.Run)
	node.Spec.Taints = nil
	check(t, admin.Update(t.Context(), node))
	awaitStatus(t, node.Name, "a report", func(s v1alpha1.StorageNodeStatus) bool { return hasReported(s) && s.BarringTaint == "" })
}
