package main

import (
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/internal/catalog"
	"github.com/paceline-io/paceline/internal/local"
)

// imageCommands holds what the `image` commands share.
type imageCommands struct {
	*globals
	kubeconfig, context, namespace string
}

func imageCommand(g *globals) *cobra.Command {
	c := &imageCommands{globals: g}
	cmd := group("image", "Manage images, in the current cluster or a local pool", c.importing(), c.export(), c.list(), c.reset(), c.delete())
	cmd.PersistentFlags().StringVar(&c.kubeconfig, "kubeconfig", "", "use this kubeconfig `FILE`")
	cmd.PersistentFlags().StringVar(&c.context, "context", "", "use this kubeconfig context")
	cmd.PersistentFlags().StringVarP(&c.namespace, "namespace", "n", "", "use this namespace")
	return cmd
}

func (c *imageCommands) onCatalog(run func(cmd *cobra.Command, images catalog.Catalog, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) (err error) {
		var images catalog.Catalog
		if c.local != "" {
			images, err = local.Open(c.local)
		} else {
			images, err = catalog.Kube(c.kubeconfig, c.context, c.namespace)
		}
		if err != nil {
			return err
		}
		return run(cmd, images, args)
	}
}

func imageRows(images ...catalog.Image) [][]string {
	rows := [][]string{{"NAME", "STATE", "SIZE", "STORED", "DIGEST"}}
	for _, img := range images {
		digest := "-"
		if !img.Digest.IsZero() {
			digest = img.Digest.String()
		}
		rows = append(rows, []string{img.Name, img.State, humanize.IBytes(uint64(img.VirtualBytes)), humanize.IBytes(uint64(img.StoredBytes)), digest})
	}
	return rows
}

func (c *imageCommands) importing() *cobra.Command {
	var options catalog.ImportOptions
	cmd := &cobra.Command{
		Use:   "import NAME SOURCE",
		Short: "Import a raw or qcow2 image from a URL, or into a local pool from a file",
		Args:  exactArgs(2),
		RunE: c.onCatalog(func(cmd *cobra.Command, images catalog.Catalog, args []string) error {
			messages, update, done := progressBar(cmd.ErrOrStderr(), args[0])
			options.Progress = update
			options.Warn = func(message string) { fmt.Fprintln(messages, "paceline: warning:", message) }
			img, err := images.Import(cmd.Context(), args[0], args[1], options)
			done()
			if err != nil {
				return err
			}
			return show(cmd, c.globals, img, imageRows(img)...)
		}),
	}
	cmd.Flags().StringVar(&options.Checksum, "checksum", "", "refuse a source file whose checksum is not `ALGORITHM:HEX` (sha256 or sha512)")
	return cmd
}

func (c *imageCommands) export() *cobra.Command {
	return &cobra.Command{
		Use:   "export NAME FILE",
		Short: "Write an image of a local pool to a sparse raw file",
		Args:  exactArgs(2),
		RunE: onLocalPool(c.globals, func(cmd *cobra.Command, pool *local.Pool, args []string) error {
			if err := pool.Export(cmd.Context(), args[0], args[1]); err != nil {
				return err
			}
			return show(cmd, c.globals, named{args[0]})
		}),
	}
}

func (c *imageCommands) list() *cobra.Command {
	return &cobra.Command{
		Use:   "list",
		Short: "List images",
		Args:  exactArgs(0),
		RunE: c.onCatalog(func(cmd *cobra.Command, images catalog.Catalog, _ []string) error {
			list, err := images.List(cmd.Context())
			if err != nil {
				return err
			}
			return show(cmd, c.globals, struct {
				Images []catalog.Image `json:"images"`
			}{append([]catalog.Image{}, list...)}, imageRows(list...)...)
		}),
	}
}

func (c *imageCommands) reset() *cobra.Command {
	var caches, profiles bool
	cmd := &cobra.Command{
		Use:   "reset NAME",
		Short: "Empty the nodes' caches of an image or delete its profiles, to measure from cold",
		Args:  exactArgs(1),
		RunE: c.onCatalog(func(cmd *cobra.Command, images catalog.Catalog, args []string) error {
			if !caches && !profiles {
				return errors.New("say what to reset: --caches, --profiles or both")
			}
			if err := images.Reset(cmd.Context(), args[0], caches, profiles); err != nil {
				return err
			}
			return show(cmd, c.globals, named{args[0]})
		}),
	}
	cmd.Flags().BoolVar(&caches, "caches", false, "empty every node's cache of the image")
	cmd.Flags().BoolVar(&profiles, "profiles", false, "delete the image's access profiles")
	return cmd
}

func (c *imageCommands) delete() *cobra.Command {
	return &cobra.Command{
		Use:   "delete NAME",
		Short: "Delete an image",
		Args:  exactArgs(1),
		RunE: c.onCatalog(func(cmd *cobra.Command, images catalog.Catalog, args []string) error {
			if err := images.Delete(cmd.Context(), args[0]); err != nil {
				return err
			}
			return show(cmd, c.globals, named{args[0]})
		}),
	}
}
