package main

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/paceline-io/paceline/internal/base/ioflusher"
	"github.com/paceline-io/paceline/internal/local"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/pkg/disk"
)

func volumeCommand(g *globals) *cobra.Command {
	return group("volume", "Manage volumes; in a cluster, list them and delete forgotten ones",
		volumeCreateCommand(g), volumeMountCommand(g), volumeResizeCommand(g), volumeMoveCommand(g), volumeCommitCommand(g), volumeUnpublishCommand(),
		orOnCluster(g, volumeListCommand(g), listClusterVolumes), orOnCluster(g, volumeDeleteCommand(g), deleteClusterVolume))
}

func volumeCreateCommand(g *globals) *cobra.Command {
	options := local.VolumeOptions{Prefetch: pool.DefaultPrefetch()}
	var size string
	cmd := &cobra.Command{
		Use:   "create NAME [--image IMAGE] [--size SIZE]",
		Short: "Create a blank volume or a copy-on-write one of an image, and print its NBD URI",
		Args:  exactArgs(1),
		RunE: onLocalPool(g, func(cmd *cobra.Command, p *local.Pool, args []string) (err error) {
			if cmd.Flags().Changed("size") {
				if options.Size, err = parseVolumeSize(size); err != nil {
					return err
				}
			} else if options.Image == "" {
				return errors.New("--image must name the volume's image, or --size give the size of a blank one")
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
	flags.StringVar(&size, "size", "", "make the volume this large, as in 64Mi; the default `SIZE` is the image's")
	flags.IntVar(&options.Node, "node", 0, "keep the volume on node `K`, from 0")
	flags.BoolVar(&options.Prefetch.Enabled, "prefetch", options.Prefetch.Enabled, "use and feed the image's access profile")
	flags.StringVar(&options.Prefetch.Profile, "profile", options.Prefetch.Profile, "`NAME` of the access profile")
	return cmd
}

// parseVolumeSize reads a size as a claim has it, and rounds it up to whole sectors as for a claim.
func parseVolumeSize(text string) (int64, error) {
	quantity, err := resource.ParseQuantity(text)
	if err != nil || quantity.CmpInt64(1) < 0 || quantity.CmpInt64(maxVolumeSize) > 0 {
		return 0, fmt.Errorf("%q is no size for a volume: give one such as 64Mi or 20Gi, of at most 1Pi", text)
	}
	return (quantity.Value() + disk.SectorSize - 1) / disk.SectorSize * disk.SectorSize, nil
}

const maxVolumeSize = 1 << 50

func volumeResizeCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "resize NAME SIZE",
		Short: "Grow a volume to a size such as 128Mi, also while it is in use",
		Args:  exactArgs(2),
		RunE: onLocalPool(g, func(cmd *cobra.Command, p *local.Pool, args []string) error {
			size, err := parseVolumeSize(args[1])
			if err != nil {
				return err
			}
			volume, err := p.ResizeVolume(cmd.Context(), args[0], size)
			if err != nil {
				return err
			}
			return show(cmd, g, volume)
		}),
	}
}

func volumeMoveCommand(g *globals) *cobra.Command {
	var node int
	cmd := &cobra.Command{
		Use:   "move NAME --node K",
		Short: "Move a volume to another node, and print its new NBD URI",
		Long:  "Move what a volume has written to another node, and print its new NBD URI once it is whole there. Open connections go on working.",
		Args:  exactArgs(1),
		RunE: onLocalPool(g, func(cmd *cobra.Command, p *local.Pool, args []string) error {
			if !cmd.Flags().Changed("node") {
				return errors.New("--node must name the node to move the volume to")
			}
			volume, err := p.MoveVolume(cmd.Context(), args[0], node)
			if err != nil {
				return err
			}
			return show(cmd, g, volume, []string{volume.URI})
		}),
	}
	cmd.Flags().IntVar(&node, "node", 0, "move the volume to node `K`, from 0")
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
		Short: "Make a new image of a volume as it is now; its writes go on meanwhile",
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
