// Scale measures the real operator on a real API server with a large pool and a large fleet. It plays the agents, the
// kubelets and the stock controllers, and prints JSON. `make bench-scale` runs it.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/kubernetes/scheme"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/base/wake"
)

const (
	system = "paceline-system"
	// idleFor is how long the operator is watched once all is done.
	idleFor = 30 * time.Second
)

type result struct {
	Nodes int `json:"nodes"`
	Pods  int `json:"pods"`
	// These run from the last report of an agent until status is right, and the operator has made its last write.
	PoolSettleSeconds  float64 `json:"poolSettleSeconds"`
	FleetSettleSeconds float64 `json:"fleetSettleSeconds"`
	// These count the operator's writes, events included: from the making of the MultiDeployment on, and while idle.
	WritesPerInstance float64 `json:"operatorWritesPerInstance"`
	IdleWrites        int     `json:"idleWrites"`
	PeakMiB           float64 `json:"operatorPeakMiB"`
}

func main() {
	var r result
	flag.IntVar(&r.Nodes, "nodes", 1000, "StorageNodes")
	flag.IntVar(&r.Pods, "pods", 1000, "pods of the MultiDeployment")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := measure(ctx, &r)
	if stop(); err == nil {
		err = json.NewEncoder(os.Stdout).Encode(r)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "scale:", err)
		os.Exit(1)
	}
}

func measure(ctx context.Context, r *result) (err error) {
	server := &envtest.Environment{CRDDirectoryPaths: []string{"config/crd"}, UseExistingCluster: new(false), ControlPlaneStartTimeout: 2 * time.Minute}
	config, err := server.Start()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, server.Stop()) }()
	if err := v1alpha1.AddToScheme(scheme.Scheme); err != nil {
		return err
	}
	w := &world{nodes: r.Nodes}
	if w.Client, err = client.New(config, client.Options{}); err != nil {
		return err
	}
	o, err := startOperator(server.KubeConfig)
	if err != nil {
		return err
	}
	defer o.stop()

	if err := w.join(ctx); err != nil {
		return err
	}
	if r.PoolSettleSeconds, err = o.settle(ctx, w.poolIsRight); err != nil {
		return err
	}
	if err := w.importImage(ctx); err != nil {
		return err
	}
	before, err := o.writes(ctx)
	if err == nil {
		err = w.boot(ctx, r.Pods)
	}
	if err == nil {
		r.FleetSettleSeconds, err = o.settle(ctx, w.fleetIsRight)
	}
	if err != nil {
		return err
	}
	settled, err := o.writes(ctx)
	wake.Sleep(ctx, idleFor)
	idle, errIdle := o.writes(ctx)
	r.WritesPerInstance, r.IdleWrites = float64(settled-before)/float64(r.Pods), idle-settled
	peak, errPeak := o.peakMiB()
	r.PeakMiB = peak
	return errors.Join(err, errIdle, errPeak)
}

// await polls until done says so, or has failed for five minutes.
func await(ctx context.Context, done func(context.Context) (bool, error)) error {
	return wait.PollUntilContextTimeout(ctx, 250*time.Millisecond, 5*time.Minute, true, done)
}
