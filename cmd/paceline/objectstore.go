package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/pool"
	"github.com/paceline-io/paceline/internal/pool/archive"
)

const bucketCredentialsHelp = `The credentials for S3 come from AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_SESSION_TOKEN, or from a pod's identity.`

// bucketFlags say how to reach an S3 bucket. The usual variables stand in for them.
type bucketFlags struct{ endpoint, region, caFile string }

func (f *bucketFlags) bind(flags *pflag.FlagSet, prefix string) {
	flags.StringVar(&f.endpoint, prefix+"endpoint", "", "the `URL` of an S3 server other than Amazon's (default $AWS_ENDPOINT_URL_S3 or $AWS_ENDPOINT_URL)")
	flags.StringVar(&f.region, prefix+"region", "", "the bucket's `REGION` (default $AWS_REGION or $AWS_DEFAULT_REGION, or else what the server says)")
	flags.StringVar(&f.caFile, prefix+"ca-file", "", "trust the certificates in this PEM `FILE` in place of the system's (default $AWS_CA_BUNDLE)")
}

func (f bucketFlags) location(url string) (bucket.Location, error) {
	l := bucket.Location{URL: url}
	if err := l.Validate(); err != nil {
		return l, err
	}
	if _, folder := l.Folder(); folder {
		if f != (bucketFlags{}) {
			return l, errors.New("an object store in a folder has no endpoint, region or CA")
		}
		return l, nil
	}
	l.Endpoint = cmp.Or(f.endpoint, os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"))
	l.Region = cmp.Or(f.region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"))
	if file := cmp.Or(f.caFile, os.Getenv("AWS_CA_BUNDLE")); file != "" {
		ca, err := catalog.ReadSecret(file)
		if err != nil {
			return l, fmt.Errorf("the object store's CA: %w", err)
		}
		if ca == "" {
			return l, fmt.Errorf("the object store's CA: %s is empty", file)
		}
		l.CA = ca
	}
	return l, l.Validate()
}

func objectStoreCommand(g *globals) *cobra.Command {
	return group("object-store", "Look into a bucket, with no pool and no cluster", objectStoreListCommand(g))
}

// storedPool is a pool in a bucket, with its complete images.
type storedPool struct {
	archive.Pool
	Images []pool.StoredImage `json:"images"`
}

func objectStoreListCommand(g *globals) *cobra.Command {
	var flags bucketFlags
	cmd := &cobra.Command{
		Use:   "list URL",
		Short: "List the pools in a bucket, oldest first, and their complete images",
		Long:  "List the pools in a bucket, oldest first, and their complete images. URL is s3://BUCKET/PREFIX or file:///PATH.\n" + bucketCredentialsHelp,
		Args:  exactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			location, err := flags.location(args[0])
			if err != nil {
				return err
			}
			b, err := bucket.Open(location, nil)
			if err != nil {
				return err
			}
			pools, err := archive.Pools(cmd.Context(), b)
			if err != nil {
				return err
			}
			listed := []storedPool{}
			for _, p := range pools {
				images, err := archive.Open(b, p.ID).Images(cmd.Context())
				if err != nil {
					return fmt.Errorf("pool %s: %w", p.ID, err)
				}
				listed = append(listed, storedPool{p, append([]pool.StoredImage{}, images...)})
			}
			return show(cmd, g, map[string][]storedPool{"pools": listed}, storedPoolRows(listed)...)
		},
	}
	flags.bind(cmd.Flags(), "")
	return cmd
}

func storedPoolRows(pools []storedPool) [][]string {
	rows := [][]string{{"POOL", "SINCE", "NAMESPACE", "NAME", "SIZE", "STORED", "DIGEST"}}
	for _, p := range pools {
		since := p.Since.UTC().Format(time.RFC3339)
		if len(p.Images) == 0 {
			rows = append(rows, []string{p.ID, since, "-", "-", "-", "-", "-"})
		}
		for _, img := range p.Images {
			rows = append(rows, []string{
				p.ID, since, img.Namespace, img.Name, humanize.IBytes(uint64(img.VirtualBytes)), humanize.IBytes(uint64(img.StoredBytes)), img.Digest.String(),
			})
		}
	}
	return rows
}
