package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/paceline-io/paceline/internal/base/memlimit"
	"github.com/paceline-io/paceline/internal/kube"
	"github.com/paceline-io/paceline/internal/kube/catalog"
	"github.com/paceline-io/paceline/internal/node/upload"
	"github.com/paceline-io/paceline/internal/pki"
	"github.com/paceline-io/paceline/pkg/image/source"
)

// uploadPatience is how long a pod waits for its file. The pods of a Job must all begin within its certificate's life.
const uploadPatience = time.Hour

// importerHeap leaves room in the pod's 1 GiB for the programs that an import runs.
const importerHeap = 512 << 20

type importer struct {
	checksumGiven                             bool
	uploadBytes                               int64
	agents                                    []string
	secretDir, credentialsDir, terminationLog string
	source                                    source.Options
}

func importerCommand() *cobra.Command {
	var i importer
	cmd := &cobra.Command{
		Use:   "importer",
		Short: "Import one DiskImage, in a Job that the operator makes",
		Long: fmt.Sprintf("Import one DiskImage, in a Job that the operator makes.\n\n"+
			"It exits with %d if the source has a fault that trying again cannot mend.", kube.ExitPermanent),
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			go memlimit.Budget{Base: importerHeap, Slack: 32 << 20}.Keep(cmd.Context())
			err := i.run(cmd.Context())
			if fault, ok := errors.AsType[*source.Error](err); ok && fault.Permanent() {
				cmd.PrintErrln("paceline:", err)
				os.Exit(kube.ExitPermanent)
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&i.agents, "agents", nil, "send the image to the first of these `HOST:PORT` that answers")
	flags.StringVar(&i.secretDir, "secret-dir", "", "`DIR` with the files url, ca.crt, tls.crt and tls.key, and perhaps source-ca.crt and checksum-url")
	flags.StringVar(&i.credentialsDir, "credentials-dir", "", "`DIR` with the files username and password, token or .dockerconfigjson")
	flags.Int64Var(&i.uploadBytes, "upload-bytes", 0, "read a file of this `LENGTH` from standard input, in place of the URL")
	flags.StringVar(&i.source.Architecture, "arch", "", "take this `ARCHITECTURE` from a registry's index, not this machine's")
	flags.BoolVar(&i.source.PlainHTTP, "plain-http", false, "allow a registry without TLS")
	flags.StringVar(&i.source.Checksum, "checksum", "", "refuse a source whose SHA-256 or SHA-512 is not `CHECKSUM`")
	flags.BoolVar(&i.checksumGiven, "checksum-given", false, "the checksum of an upload is the user's, and so proves the file complete")
	flags.StringVar(&i.source.Member, "member", "", "take the disk of this `NAME` from a source that holds several")
	flags.StringVar(&i.source.ScratchDir, "scratch-dir", "", "keep downloads and conversions in `DIR`")
	flags.StringVar(&i.terminationLog, "termination-log", "/dev/termination-log", "write the outcome as JSON to `FILE`")
	cobra.CheckErr(errors.Join(cmd.MarkFlagRequired("agents"), cmd.MarkFlagRequired("secret-dir")))
	return cmd
}

// run imports the image and writes the termination message.
func (i importer) run(ctx context.Context) error {
	result, err := i.send(ctx)
	outcome := kube.Outcome{Warnings: result.Info.Warnings}
	if err == nil {
		slog.Info("Imported", "digest", result.Import.Digest, "format", result.Info.Format, "bytes", result.Info.Size)
	} else {
		outcome.Reason, outcome.Message = "UploadFailed", err.Error()
		if fault, ok := errors.AsType[*source.Error](err); ok {
			outcome.Reason = string(fault.Reason)
		} else if errors.Is(err, syscall.ENOSPC) {
			outcome.Reason = "NoRoom"
		}
	}
	if err := os.WriteFile(i.terminationLog, outcome.Encode(), 0o600); err != nil {
		slog.Warn("Could not write the termination message", "error", err)
	}
	return err
}

func (i importer) send(ctx context.Context) (upload.Result, error) {
	secret := map[string][]byte{}
	for _, key := range []string{kube.URLKey, kube.AuthorityKey, kube.CertificateKey, kube.PrivateKeyKey} {
		var err error
		if secret[key], err = fs.ReadFile(os.DirFS(i.secretDir), key); err != nil {
			return upload.Result{}, fmt.Errorf("reading the Secret in %s: %w", i.secretDir, err)
		}
	}
	var credentials pki.Credentials
	err := credentials.Set(pki.Bundle{
		Authority: secret[kube.AuthorityKey], Certificate: secret[kube.CertificateKey], Key: secret[kube.PrivateKeyKey],
	})
	if err != nil {
		return upload.Result{}, err
	}
	if i.source.Credentials, i.source.CA, err = i.access(); err != nil {
		return upload.Result{}, &source.Error{Reason: source.InvalidCredentials, Err: err}
	}
	checksumURL, err := fs.ReadFile(os.DirFS(i.secretDir), kube.ChecksumURLKey)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return upload.Result{}, fmt.Errorf("reading the Secret in %s: %w", i.secretDir, err)
	}
	i.source.Checksum = cmp.Or(i.source.Checksum, string(checksumURL))
	i.source.ChecksumComputed = i.uploadBytes != 0 && !i.checksumGiven
	src, err := i.open(ctx, string(secret[kube.URLKey]))
	if err != nil {
		return upload.Result{}, err
	}
	defer src.Close()
	return upload.Send(ctx, i.agents, &credentials, src)
}

func (i importer) open(ctx context.Context, url string) (*source.Source, error) {
	if i.uploadBytes == 0 {
		return source.OpenURL(ctx, url, i.source)
	}
	input, began := bufio.NewReader(os.Stdin), make(chan struct{})
	go func() {
		defer close(began)
		_, _ = input.Peek(1) // the source meets the same end
	}()
	select {
	case <-began:
		return source.OpenReader(ctx, "the uploaded file", input, i.uploadBytes, i.source)
	case <-time.After(uploadPatience):
		return nil, errors.New("no file has come: send it with `paceline image import`")
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// access reads the source's credentials and CA bundle.
func (i importer) access() (source.Credentials, []byte, error) {
	files := catalog.AccessFiles{CA: filepath.Join(i.secretDir, kube.SourceAuthorityKey), Optional: true}
	if i.credentialsDir == "" {
		return files.Read()
	}
	in := func(key string) string { return filepath.Join(i.credentialsDir, key) }
	files.Username, files.Password, files.Token, files.PullSecret = in(kube.UsernameKey), in(kube.PasswordKey), in(kube.TokenKey), in(kube.PullSecretKey)
	credentials, ca, err := files.Read()
	if err == nil && credentials.IsZero() {
		err = errors.New("the source's Secret has none of the keys username, password, token and .dockerconfigjson")
	}
	return credentials, ca, err
}
