package catalog

import (
	"context"
	"errors"
	"regexp"
	"strings"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/pkg/image/source"
)

// imageSpec returns the spec of the DiskImage that imports from a URL or a file, and that file, which must be closed.
func imageSpec(ctx context.Context, location string, options ImportOptions) (spec v1alpha1.DiskImageSpec, file *uploadFile, err error) {
	spec.Member = options.Member
	spec.Source, err = imageSource(location, options)
	if err != nil {
		return spec, nil, err
	}
	// The importer fetches a list of checksums, unless the source is a file, whose name only this command knows.
	spec.Checksum = strings.TrimSpace(options.Checksum)
	if spec.Source.Upload != nil || !checksumURL.MatchString(spec.Checksum) {
		name := location
		if location == StandardInput || spec.Source.Registry != nil {
			name = ""
		}
		spec.Checksum, err = source.ResolveChecksum(ctx, name, source.Options{Checksum: options.Checksum, CA: options.CA})
	}
	if spec.Source.Upload == nil || err != nil {
		return spec, nil, err
	}

	file, err = openUpload(ctx, location, options)
	if err != nil {
		return spec, nil, err
	}
	spec.Source.Upload.Bytes, spec.Source.Upload.ChecksumGiven = file.size, spec.Checksum != ""
	if spec.Checksum == "" {
		spec.Checksum, err = file.checksum(ctx, options.Progress)
	}
	if err != nil {
		file.close()
		return spec, nil, err
	}
	return spec, file, nil
}

var checksumURL = regexp.MustCompile(`^(?i)https?://`)

// imageSource leaves the fields of an upload empty.
func imageSource(url string, options ImportOptions) (v1alpha1.ImageSource, error) {
	access := v1alpha1.SourceAccess{SecretName: options.Secret, CABundle: string(options.CA)}
	reference, inRegistry := source.Reference(url)
	switch {
	case !options.Credentials.IsZero():
		return v1alpha1.ImageSource{}, errors.New("a cluster takes credentials from a Secret: label one " +
			v1alpha1.SourceSecretLabel + "=true, and name it with --secret")
	case inRegistry:
		return v1alpha1.ImageSource{Registry: &v1alpha1.RegistrySource{
			Image: reference, Architecture: options.Architecture, PlainHTTP: options.PlainHTTP, SourceAccess: access,
		}}, nil
	case strings.HasPrefix(url, "http://"), strings.HasPrefix(url, "https://"):
		return v1alpha1.ImageSource{HTTP: &v1alpha1.HTTPSource{URL: url, SourceAccess: access}}, nil
	case strings.Contains(url, "://"):
		return v1alpha1.ImageSource{}, errors.New("the source must be a file, or an http://, https:// or docker:// URL")
	}
	return v1alpha1.ImageSource{Upload: &v1alpha1.UploadSource{}}, nil
}
