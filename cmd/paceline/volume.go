package main

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/internal/base/ioflusher"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
)

func volumeCommand(g *globals) *cobra.Command {
	return group("volume", "Manage volumes; in a cluster, list them and delete forgotten ones",
		volumeCreateCommand(g), volumeMountCommand(g), volumeCommitCommand(g), volumeUnpublishCommand(),
		orOnCluster(g, volumeListCommand(g), listClusterVolumes), orOnCluster(g, volumeDeleteCommand(g), deleteClusterVolume))
}

func volumeCreateCommand(g *globals) *cobra.Command {
	options := local.VolumeOptions{Prefetch: pool.DefaultPrefetch()}
	cmd := &cobra.Command{
		Use:   "create NAME --image IMAGE",
		Short: "Create a copy-on-write volume of an image, and print its NBD URI",
		Args:  exactArgs(1),
		RunE: onLocalPool(g, func(cmd *cobra.Command, p *local.Pool, args []string) error {
			if options.Image == "" {
				return errors.New("--image must name the volume's image")
			}
			options.Name = args[0]
			volume, err := p.CreateVolume(cmd.Context(), options)
			if err != nil {
				return err
			}
			return show(cmd, g, volume, []string{volume.URI})
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&options.Image, "image", "", "start from this `IMAGE`")
	flags.IntVar(&options.Node, "node", 0, "keep the volume on node `K`, from 0")
	flags.BoolVar(&options.Prefetch.Enabled, "prefetch", options.Prefetch.Enabled, "use and feed the image's access profile")
	flags.StringVar(&options.Prefetch.Profile, "profile", options.Prefetch.Profile, "`NAME` of the access profile")
	return cmd
}

func volumeMountCommand(g *globals) *cobra.Command {
	return withPprof(&cobra.Command{
		Use:   "mount NAME FOLDER",
		Short: "Serve a volume as FOLDER/disk.img until interrupted; needs root",
		Long: `Serve a volume as FOLDER/disk.img, as pods get it. Print "ready" once it can be used, and unmount on SIGINT or SIGTERM.
Started again for the same folder, the command takes the mount over, and the first process ends.`,
		Args: exactArgs(2),
		RunE: onLocalPool(g, func(cmd *cobra.Command, p *local.Pool, args []string) error {
			_ = ioflusher.Set() // it matters only if the user puts a loop device on the file
			return p.MountVolume(cmd.Context(), args[0], args[1], func() { fmt.Fprintln(cmd.OutOrStdout(), "ready") })
		}),
	})
}

func volumeCommitCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "commit NAME IMAGE",
		Short: "Make a new image of a volume; its writes wait meanwhile",
		Args:  exactArgs(2),
		RunE: onLocalPool(g, func(cmd *cobra.Command, p *local.Pool, args []string) error {
			img, err := p.CommitVolume(cmd.Context(), args[0], args[1])
			if err != nil {
				return err
			}
			return show(cmd, g, img, imageRows(img)...)
		}),
	}
}

func volumeListCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "list",
		Short: "List volumes",
		Args:  exactArgs(0),
		RunE: onLocalPool(g, func(cmd *cobra.Command, p *local.Pool, _ []string) error {
			volumes, err := p.Volumes(cmd.Context())
			if err != nil {
				return err
			}
			rows := [][]string{{"NAME", "IMAGE", "NODE", "URI"}}
			for _, v := range volumes {
				rows = append(rows, []string{v.Name, v.Image, strconv.Itoa(v.Node), cmp.Or(v.Error, v.URI)})
			}
			return show(cmd, g, struct {
				Volumes []local.Volume `json:"volumes"`
			}{append([]local.Volume{}, volumes...)}, rows...)
		}),
	}
}

func volumeDeleteCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "delete NAME",
		Short: "Delete a volume and all that it wrote",
		Long:  "Delete a volume and all that it wrote. In a cluster it must be an inline volume whose pod is gone.",
		Args:  exactArgs(1),
		RunE: onLocalPool(g, func(cmd *cobra.Command, p *local.Pool, args []string) error {
			if err := p.DeleteVolume(cmd.Context(), args[0]); err != nil {
				return err
			}
			return show(cmd, g, named{args[0]})
		}),
	}
}
