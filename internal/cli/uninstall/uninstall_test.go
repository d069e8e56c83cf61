package uninstall_test

import (
	"context"
	"errors"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/paceline-io/paceline/internal/cli/uninstall"
)

// releasedHook is an empty cluster as the hook of the first release's chart sees it.
type releasedHook struct{ client.Client }

func (releasedHook) List(_ context.Context, into client.ObjectList, _ ...client.ListOption) error {
	if _, daemonSets := into.(*appsv1.DaemonSetList); daemonSets {
		return apierrors.NewForbidden(appsv1.Resource("daemonsets"), "", errors.New("no role allows it"))
	}
	return nil
}

func TestRightsOfTheReleasedChartAreEnough(t *testing.T) {
	if _, err := uninstall.Prepare(t.Context(), releasedHook{}, uninstall.Options{}); err != nil {
		t.Error(err)
	}
}
