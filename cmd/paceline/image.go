package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/local"
)

// imageCommands holds what the `image` commands share.
type imageCommands struct{ *globals }

func imageCommand(g *globals) *cobra.Command {
	c := &imageCommands{g}
	cmd := group("image", "Manage images, in the current cluster or a local pool", c.importing(), c.list())
	for _, ofOne := range []*cobra.Command{c.export(), c.reset(), c.delete()} {
		ofOne.ValidArgsFunction = completeFirst(c.names)
		cmd.AddCommand(ofOne)
	}
	g.cluster.Bind(cmd.PersistentFlags())
	return cmd
}

func (c *imageCommands) catalog() (catalog.Catalog, error) {
	if c.local != "" {
		return local.Open(c.local)
	}
	cluster, err := c.cluster.Connect()
	if err != nil {
		return nil, err
	}
	return catalog.Kube(cluster), nil
}

func (c *imageCommands) names(cmd *cobra.Command) (names []string) {
	if images, err := c.catalog(); err == nil {
		list, _ := images.List(cmd.Context())
		for _, img := range list {
			names = append(names, img.Name)
		}
	}
	return names
}

func (c *imageCommands) onCatalog(run func(cmd *cobra.Command, images catalog.Catalog, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		images, err := c.catalog()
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
	var (
		options  catalog.ImportOptions
		files    catalog.AccessFiles
		username string
		urlFile  bool
	)
	cmd := &cobra.Command{
		Use:   "import NAME SOURCE",
		Short: "Import an image from a file, a URL or a registry",
		Long: "Import an image. SOURCE is a file, a block device, a pipe, - for standard input, an http:// or https:// URL,\n" +
			"or docker://REFERENCE for a containerDisk or an OCI artifact.\n\n" +
			"Raw, ISO, qcow2, VMDK, VDI, VHD and VHDX are read, plain or in gzip, xz, zstd, bzip2 or lz4,\n" +
			"and from tar, zip and 7z archives, OVAs and Vagrant boxes.\n" +
			"Secrets come from files, where other users cannot see them. /dev/stdin and pipes will do.",
		Args: exactArgs(2),
		RunE: c.onCatalog(func(cmd *cobra.Command, images catalog.Catalog, args []string) (err error) {
			if err := checkStandardInput(cmd, args[1], urlFile, options.Checksum, files.Password, files.Token, files.PullSecret, files.CA); err != nil {
				return err
			}
			options.Stdin = cmd.InOrStdin()
			options.Checksum, err = catalog.ReadChecksum(options.Checksum)
			if err != nil {
				return err
			}
			if options.Credentials, options.CA, err = files.Read(); err != nil {
				return err
			}
			options.Credentials.Username = username
			if urlFile {
				if args[1] == catalog.StandardInput {
					args[1] = os.Stdin.Name()
				}
				if args[1], err = catalog.ReadSecret(args[1]); err != nil {
					return err
				}
				if args[1] = strings.TrimSpace(args[1]); !strings.Contains(args[1], "://") {
					return errors.New("with --url-in-file, SOURCE must be a file that holds a URL")
				}
			}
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
	flags := cmd.Flags()
	flags.StringVar(&options.Checksum, "checksum", "",
		"refuse a source file whose SHA-256 or SHA-512 is not `CHECKSUM`: a hash, a line of sha256sum, or the URL or path of a list")
	flags.StringVar(&options.Member, "member", "", "take the disk of this `NAME` from an archive or a registry's image that holds several")
	flags.BoolVar(&urlFile, "url-in-file", false, "SOURCE is a file that holds the URL, to keep a signed one secret")
	flags.StringVar(&files.CA, "ca-file", "", "also trust the certificates in this PEM `FILE`")
	flags.StringVar(&options.Secret, "secret", "", "in a cluster, log in with the Secret of this `NAME`")
	flags.StringVar(&username, "username", "", "with --local, log in as `USER`")
	flags.StringVar(&files.Password, "password-file", "", "with --local, read the password from `FILE`")
	flags.StringVar(&files.Token, "token-file", "", "with --local, read a bearer token from `FILE`")
	flags.StringVar(&files.PullSecret, "pull-secret-file", "", "with --local, log in to a registry with this Docker config.json `FILE`")
	flags.StringVar(&options.Architecture, "arch", "", "take this `ARCHITECTURE` from a registry's index, not the importing machine's")
	flags.BoolVar(&options.PlainHTTP, "plain-http", false, "allow a registry without TLS")
	cmd.MarkFlagsRequiredTogether("username", "password-file")
	return cmd
}

// checkStandardInput refuses a disk from standard input if that is a terminal, or is also to give one of the files.
func checkStandardInput(cmd *cobra.Command, source string, holdsURL bool, files ...string) error {
	if source != catalog.StandardInput && source != os.Stdin.Name() {
		return nil
	}
	if slices.Contains(files, os.Stdin.Name()) {
		return errors.New("standard input cannot be both the source and the file of a flag")
	}
	if input, ok := cmd.InOrStdin().(*os.File); ok && !holdsURL && term.IsTerminal(int(input.Fd())) {
		return errors.New("standard input is a terminal; pipe an image to the command, or name a file")
	}
	return nil
}

func (c *imageCommands) export() *cobra.Command {
	return &cobra.Command{
		Use:   "export NAME FILE",
		Short: "Write an image to a sparse raw file",
		Args:  exactArgs(2),
		RunE: c.onCatalog(func(cmd *cobra.Command, images catalog.Catalog, args []string) error {
			_, update, done := progressBar(cmd.ErrOrStderr(), args[0])
			err := images.Export(cmd.Context(), args[0], args[1], update)
			if done(); err != nil {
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
