package main

import (
	"fmt"
	"log/slog"
	"path/filepath"
	"regexp"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/agent/mounter"
	"github.com/paceline-io/paceline/internal/base/ioflusher"
	"github.com/paceline-io/paceline/internal/base/memlimit"
)

// validMounterName must fit the path of a socket and the type of a file system.
var validMounterName = regexp.MustCompile(`^[a-z0-9]{0,16}$`)

// mounterPaths returns the socket and the state folder of the mounter with a name, which may be empty.
func mounterPaths(runDir, name string) (socket, stateDir string, err error) {
	if !validMounterName.MatchString(name) {
		return "", "", fmt.Errorf("a mounter's name has up to 16 lowercase letters and digits, unlike %q", name)
	}
	if name != "" {
		name = "-" + name
	}
	return filepath.Join(runDir, "mounter"+name+".sock"), filepath.Join(runDir, "mounts"+name), nil
}

func mounterCommand() *cobra.Command {
	var runDir string
	var checkReady bool
	config := mounter.Config{TakeOver: true}
	cmd := &cobra.Command{
		Use:   "mounter",
		Short: "Hold a node's volume mounts",
		Long: "The mounter is the one privileged process. It mounts the agent's volumes for pods, and keeps them mounted\n" +
			"while the agent restarts. Started beside a mounter with the same folders and name, it takes that one's mounts\n" +
			"over. The mounts stop working when a mounter ends without a successor.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if config.Socket, config.StateDir, err = mounterPaths(runDir, config.Name); err != nil {
				return err
			}
			if checkReady {
				return mounter.NewClient(config.Socket).Ready(cmd.Context())
			}
			// With request buffers, chunk maps and page tables, which are not on the heap, the base stays under 128 MiB.
			go memlimit.Budget{Base: 64 << 20, Slack: 32 << 20}.Keep(cmd.Context())
			if err := ioflusher.Set(); err != nil {
				slog.Warn("When memory is short, the mounter may wait for its own volumes", "error", err)
			}
			config.Log = slog.Default()
			return mounter.Serve(cmd.Context(), config)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&runDir, "run-dir", "/run/paceline", "folder of the agent's and the mounter's sockets")
	flags.StringVar(&config.KubeletDir, "kubelet-dir", mounter.DefaultKubeletDir, "the kubelet's folder; nothing is mounted outside it")
	flags.StringVar(&config.Name, "name", "", "listen on mounter-`NAME`.sock, and leave alone the mounts of mounters with another name or none")
	flags.DurationVar(&config.SuccessorWait, "successor-wait", 0, "when told to stop with mounts in place, wait this long for a successor to start")
	flags.BoolVar(&checkReady, "check-ready", false, "serve nothing, and succeed only if the mounter in this container owns the mounts")
	return cmd
}
