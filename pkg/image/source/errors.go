package source

import (
	"context"
	"errors"
	"fmt"
)

// Reason is the class of a source's fault, spelled to serve as the reason of a Kubernetes condition.
type Reason string

// The reasons for which a source is refused.
const (
	// InvalidSource is a malformed URL or image reference, or a URL of an unknown scheme.
	InvalidSource Reason = "InvalidSource"
	// InvalidCredentials is a malformed pull secret or CA bundle, or credentials of the wrong kind.
	InvalidCredentials Reason = "InvalidCredentials"
	// AddressRefused means that the source, or a redirect from it, leads to a link-local or metadata address.
	AddressRefused Reason = "AddressRefused"
	// InvalidChecksum is a checksum that is malformed or of an unknown algorithm, or a list without the source file.
	InvalidChecksum Reason = "InvalidChecksum"
	// SourceNotFound means that there is no file at the path or URL.
	SourceNotFound Reason = "SourceNotFound"
	// SourceDenied means that the server or the file's permissions refuse the read.
	SourceDenied Reason = "SourceDenied"
	// SourceUnreachable is a failure of the network, the server or the disk, a stall included.
	SourceUnreachable Reason = "SourceUnreachable"
	// SourceChanged means that the file was written while it was being read.
	SourceChanged Reason = "SourceChanged"
	// SourceEmpty is a file or a virtual disk of no bytes.
	SourceEmpty Reason = "SourceEmpty"
	// SourceTruncated means that the source ends before it should.
	SourceTruncated Reason = "SourceTruncated"
	// SourceTooLarge is a source beyond [image.MaxSize], or beyond the limit on scratch space.
	SourceTooLarge Reason = "SourceTooLarge"
	// AmbiguousSource means that the source holds several disks, and [Options.Member] does not choose one.
	AmbiguousSource Reason = "AmbiguousSource"
	// UnsupportedFormat is a format, or a feature of one, that is recognised and not read.
	UnsupportedFormat Reason = "UnsupportedFormat"
	// ExternalFile is an image whose content is partly in another file.
	ExternalFile Reason = "ExternalFile"
	// InvalidImage is an image that breaks the rules of its format or is marked as inconsistent.
	InvalidImage Reason = "InvalidImage"
	// ChecksumMismatch means that the file's hash is not the one given.
	ChecksumMismatch Reason = "ChecksumMismatch"
	// ConverterMissing means that the format is read with qemu-img, which is not installed.
	ConverterMissing Reason = "ConverterMissing"
	// ScratchFailed means that a download or a conversion could not be written to the scratch folder.
	ScratchFailed Reason = "ScratchFailed"
)

// Error is a fault of a source. Neither its message nor anything it wraps holds a URL's user info or query.
type Error struct {
	Reason Reason
	Err    error

	cutOff bool // the transfer broke, and the file on the server may well be whole
}

// Error returns the source's name and the cause.
func (e *Error) Error() string { return e.Err.Error() }

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Err }

// Permanent reports whether trying again cannot help until someone changes the source or the request.
func (e *Error) Permanent() bool {
	return !e.cutOff && e.Reason != SourceUnreachable && e.Reason != SourceChanged && e.Reason != ScratchFailed
}

func fault(reason Reason, format string, args ...any) *Error {
	return &Error{Reason: reason, Err: fmt.Errorf(format, args...)}
}

// blame puts the source's name before err, unless the real cause is that the caller gave up. What has no reason yet is
// an I/O error.
func blame(ctx context.Context, name string, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	cause := &Error{Reason: SourceUnreachable, Err: err}
	errors.As(err, &cause)
	return &Error{Reason: cause.Reason, Err: fmt.Errorf("%s: %w", name, cause.Err), cutOff: cause.cutOff}
}
