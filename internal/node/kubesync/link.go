// Package kubesync is an agent's link to the Kubernetes API server. It hands the agent its pool's state and its
// certificate, tells it how far pods and VMs have come, and writes its report into its StorageNode.
//
// The link runs beside the data path and is never waited for. While the API server is away the agent goes on with the
// state and the certificate in its data folder, and the link keeps trying.
//
// Five loops do the work, so that none can hold up another: followState, reportStatus, endBoots, watchOrphans and
// watchLegacyMounter.
package kubesync

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/go-logr/logr"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
)

// Engine is the part of the agent that a control plane talks to.
type Engine interface {
	State() pool.State
	Apply(ctx context.Context, state pool.State) error
	Report() pool.Report
	AwaitBoot(ctx context.Context, id, instance string, event pool.InstanceEvent) error
}

// Config configures a Link.
type Config struct {
	// Node is the name of the Node and of its StorageNode. Namespace is the operator's.
	Node, Namespace string
	// Pod is the name of the agent's pod in that namespace. If it is empty, no taint keeps the node from joining a pool.
	Pod string
	// Address is the host:port at which peers reach the agent.
	Address string
	// Data is the agent's data folder, which the caller has locked.
	Data disk.FS
	// Credentials is kept supplied with the node's certificate.
	Credentials *pki.Credentials
	Engine      Engine
	// Orphans is the mounter's call of that name. It may be nil.
	Orphans func(context.Context) ([]string, error)
	// NeedsLegacyMounter reports whether the legacy mounter has one of the volumes. It is nil if that gets new mounts.
	NeedsLegacyMounter func(ctx context.Context, volumes []string) (bool, error)
	// SecretVersion identifies the credentials that the operator has given the agent for its bucket. It may be nil.
	SecretVersion func() string
	API           *rest.Config
	Log           *slog.Logger
}

// Link connects one agent to the API server.
type Link struct {
	config        Config
	log           *slog.Logger
	api           clients
	identity      *identity
	applyResult   atomic.Pointer[applyResult]
	broken        atomic.Pointer[[]types.UID]
	legacyMounter atomic.Pointer[v1alpha1.MounterUse]
	checked       chan struct{}
	uploads       runningUploads // only reportStatus uses it
}

// Open loads the node's last certificate into config.Credentials. It does not call the API server.
func Open(config Config) (*Link, error) {
	if config.Node == "" || config.Namespace == "" {
		return nil, errors.New("an agent needs the name of its node and the namespace of the operator")
	}
	l := &Link{config: config, log: cmp.Or(config.Log, slog.Default()), checked: make(chan struct{})}
	l.applyResult.Store(&applyResult{})
	l.broken.Store(new([]types.UID))
	l.legacyMounter.Store(new(v1alpha1.MounterUse))
	var err error
	if l.api, err = newClients(config.API); err != nil {
		return nil, err
	}
	if l.identity, err = openIdentity(config.Data, config.Node, config.Credentials, l.log); err != nil {
		return nil, err
	}
	return l, nil
}

// Checked is closed once Run has tried to tell whether the node is retired. The agent's pod must not be Ready before,
// since the operator takes a lost node back when it is.
func (l *Link) Checked() <-chan struct{} { return l.checked }

// Run keeps the link up until ctx ends. Once it has returned, no call to the engine is under way or will follow.
func (l *Link) Run(ctx context.Context) {
	ctx = logr.NewContextWithSlogLogger(ctx, l.log)
	var loops sync.WaitGroup
	loops.Go(func() { l.followState(ctx) })
	loops.Go(func() {
		l.awaitReturn(ctx, sync.OnceFunc(func() { close(l.checked) }))
		l.reportStatus(ctx)
	})
	loops.Go(func() { l.endBoots(ctx) })
	loops.Go(func() { l.watchOrphans(ctx) })
	loops.Go(func() { l.watchLegacyMounter(ctx) })
	loops.Wait()
}
