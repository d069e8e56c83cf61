package catalog

import (
	"errors"
	"strings"

	"github.com/paceline-io/paceline/api/v1alpha1"
	"github.com/paceline-io/paceline/pkg/image/source"
)

// imageSource returns the source of the DiskImage that imports from a URL or a file. For a file it fills in the
// checksum.
func imageSource(url string, options *ImportOptions) (v1alpha1.ImageSource, error) {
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
	upload, err := describeFile(url, options)
	return v1alpha1.ImageSource{Upload: upload}, err
}
