package kubectl

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/remotecommand"
	"k8s.io/streaming/pkg/httpstream"
)

// Attach sends input to a container's process, and returns once that has ended.
func (c *Cluster) Attach(ctx context.Context, pod *corev1.Pod, container string, input io.Reader) error {
	query := url.Values{"container": {container}, "stdin": {"true"}, "stderr": {"true"}}
	return c.stream(ctx, pod, "attach", query, remotecommand.StreamOptions{Stdin: input, Stderr: io.Discard})
}

// Exec runs a command, with no shell, in a pod's first container. The error holds what it printed on standard error.
func (c *Cluster) Exec(ctx context.Context, pod *corev1.Pod, output io.Writer, command ...string) error {
	return c.ExecWithInput(ctx, pod, nil, output, command...)
}

// ExecWithInput is Exec with standard input, which no audit log records. input may be nil.
func (c *Cluster) ExecWithInput(ctx context.Context, pod *corev1.Pod, input io.Reader, output io.Writer, command ...string) error {
	var complaint bytes.Buffer
	query := url.Values{"container": {pod.Spec.Containers[0].Name}, "command": command, "stdout": {"true"}, "stderr": {"true"}}
	if input != nil {
		query.Set("stdin", "true")
	}
	err := c.stream(ctx, pod, "exec", query, remotecommand.StreamOptions{Stdin: input, Stdout: output, Stderr: &complaint})
	if err != nil && ctx.Err() == nil && complaint.Len() > 0 {
		return fmt.Errorf("%w: %s", err, strings.TrimSpace(complaint.String()))
	}
	return err
}

func (c *Cluster) stream(ctx context.Context, pod *corev1.Pod, verb string, query url.Values, streams remotecommand.StreamOptions) error {
	server, _, err := rest.DefaultServerUrlFor(c.config)
	if err != nil {
		return err
	}
	target := server.JoinPath("api/v1/namespaces", pod.Namespace, "pods", pod.Name, verb)
	target.RawQuery = query.Encode()
	websocket, err := remotecommand.NewWebSocketExecutor(c.config, http.MethodGet, target.String())
	if err != nil {
		return err
	}
	spdy, err := remotecommand.NewSPDYExecutor(c.config, http.MethodPost, target)
	if err != nil {
		return err
	}
	either, err := remotecommand.NewFallbackExecutor(websocket, spdy, func(err error) bool {
		return httpstream.IsUpgradeFailure(err) || httpstream.IsHTTPSProxyError(err)
	})
	if err != nil {
		return err
	}
	// The library would log a pipe that breaks because the process has ended.
	return either.StreamWithContext(logr.NewContext(ctx, logr.Discard()), streams)
}
