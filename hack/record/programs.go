package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"time"

	"github.com/paceline-io/paceline/agent/mounter"
)

//go:embed ci-job.sh
var job string

// enter runs the script $2 in the root $1, with the /dev and /proc that a container would have.
const enter = `
mount -t tmpfs tmpfs "$1/dev"
for device in null zero random urandom; do cp -a /dev/$device "$1/dev/"; done
mount -t proc proc "$1/proc"
exec chroot "$1" /bin/bash -c "$2"`

// programs records the mounting of the image, by the mounter as for a pod, and then ci-job.sh inside it.
func programs(ctx context.Context, s rig) (err error) {
	if os.Geteuid() != 0 {
		return errors.New("mounting the image needs root")
	}
	config := mounter.Config{
		Socket:     filepath.Join(s.scratch, "mounter.sock"),
		StateDir:   filepath.Join(s.scratch, "state"),
		KubeletDir: s.scratch,
		Log:        s.log,
	}
	stop := background(ctx, func(ctx context.Context) error { return mounter.Serve(ctx, config) })
	defer func() { err = errors.Join(err, stop()) }()
	if err := awaitFile(ctx, config.Socket); err != nil {
		return err
	}

	client, root := mounter.NewClient(config.Socket), filepath.Join(s.scratch, "root")
	uninterrupted := context.WithoutCancel(ctx) // or a mount could appear after the clean-up
	if err := client.Mount(uninterrupted, mounter.Mount{Target: root, Socket: s.socket, Export: export, Mode: mounter.Filesystem}); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, client.Unmount(uninterrupted, root, export)) }()

	runtime.LockOSThread() // children inherit the counter from the thread that opened it
	defer runtime.UnlockOSThread()
	watch, err := watchChildren()
	if err != nil {
		return err
	}
	s.recorder.measure(watch)
	command := exec.CommandContext(ctx, "unshare", "--mount", "--net", "--pid", "--kill-child", "sh", "-ec", enter, "sh", root, job)
	command.Env = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/root", "LANG=C.UTF-8"}
	output, err := command.CombinedOutput()
	s.recorder.finish()
	if err != nil {
		err = fmt.Errorf("the job failed: %w; its output ends:\n%s", err, output[max(0, len(output)-2000):])
	}
	return errors.Join(err, watch.close())
}

func awaitFile(ctx context.Context, path string) error {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		if _, err := os.Stat(path); err == nil || ctx.Err() != nil || time.Now().After(deadline) {
			return err
		}
	}
}
