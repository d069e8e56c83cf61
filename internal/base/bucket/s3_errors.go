package bucket

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"

	"github.com/minio/minio-go/v7"
)

// permanent marks an error that another attempt would only repeat.
type permanent struct{ error }

func (p permanent) Unwrap() error { return p.error }

// errorCode matches the codes of S3 and STS, and no key or signature.
var errorCode = regexp.MustCompile(`^[A-Z][A-Za-z]*[a-z](SHA256|MD5)?[A-Za-z]{0,40}$`)

// permanentCodes explains the refusals that are not worth another attempt.
var permanentCodes = map[string]string{
	"NoSuchBucket":          "the bucket does not exist",
	"AccessDenied":          "the credentials lack the right to this; without the right to list the bucket, S3 says the same of a missing object",
	"InvalidAccessKeyId":    "the server does not know the access key",
	"SignatureDoesNotMatch": "the secret key is wrong, or a proxy has changed the request",
	"ExpiredToken":          "the session token has expired",
	"InvalidToken":          "the session token is not valid",
	"RequestTimeTooSkewed":  "this machine's clock differs too much from the server's",
	"InvalidObjectState":    "the object is in an archival storage class",
}

// explain words the error of an attempt. Of a server's refusal it keeps only the status and the code, since the rest can
// echo the key's ID, the token and the signature.
func explain(err error, keys Credentials) error {
	refusal, refused := errors.AsType[minio.ErrorResponse](err)
	if !refused {
		if failure, ok := errors.AsType[*url.Error](err); ok {
			err = failure.Err
		}
		if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
			return permanent{err}
		}
		return keys.redact(err)
	}
	if refusal.StatusCode == 0 {
		return errors.New("the answer lacks a part that S3's would have")
	}

	// Where an answer has no error document, as from a proxy, minio-go makes a code up: any 404 would be NoSuchKey.
	answer := fmt.Sprintf("%d %s", refusal.StatusCode, http.StatusText(refusal.StatusCode))
	if refusal.XMLName.Local == "" || !errorCode.MatchString(refusal.Code) {
		return fmt.Errorf("the server answered %s, with no error code of S3", answer)
	}
	switch meaning, known := permanentCodes[refusal.Code]; {
	case refusal.Code == "NoSuchKey" && refusal.StatusCode == http.StatusNotFound:
		return permanent{ErrNotFound}
	case refusal.StatusCode == http.StatusRequestedRangeNotSatisfiable:
		return permanent{io.ErrUnexpectedEOF}
	case known:
		return permanent{fmt.Errorf("%s: %s", refusal.Code, meaning)}
	}
	return keys.redact(fmt.Errorf("the server answered %s (%s)", answer, refusal.Code))
}
