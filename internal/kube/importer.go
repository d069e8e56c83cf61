package kube

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	corev1 "k8s.io/api/core/v1"
)

// The keys of an import's Secret, beside AuthorityKey. The importer finds them as files.
const (
	URLKey         = "url"
	CertificateKey = corev1.TLSCertKey
	PrivateKeyKey  = corev1.TLSPrivateKeyKey
	// SourceAuthorityKey holds the source's CA bundle, if it has one.
	SourceAuthorityKey = "source-ca.crt"
	// ChecksumURLKey holds the URL of the source's checksums, if it has one.
	ChecksumURLKey = "checksum-url"
)

// The keys of a source's Secret, which is the user's.
const (
	UsernameKey   = corev1.BasicAuthUsernameKey
	PasswordKey   = corev1.BasicAuthPasswordKey
	TokenKey      = "token"
	PullSecretKey = corev1.DockerConfigJsonKey
)

// ImporterContainer is the name of the importer in its pod.
const ImporterContainer = "importer"

// ExitPermanent is the importer's exit code when trying again cannot help. It is EX_DATAERR of sysexits.h.
const ExitPermanent = 65

const (
	outcomeFormat = 1
	// The kubelet keeps 4,096 bytes of a termination message. These bounds fit even if JSON doubles every byte.
	maxMessage  = 900
	maxWarning  = 250
	maxWarnings = 4
)

var reasonPattern = regexp.MustCompile(`^[A-Z][A-Za-z0-9]{0,63}$`)

// Outcome is an importer's termination message. It is there to be read by people: the Job is its namespace's to
// tamper with, so nothing that an image's content rests on comes this way.
type Outcome struct {
	// Reason and Message describe a failure, and are empty after a success.
	Reason   string   `json:"reason,omitempty"`
	Message  string   `json:"message,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

type storedOutcome struct {
	Format int `json:"format"`
	Outcome
}

// Encode returns the outcome as JSON, shortened to fit a termination message.
func (o Outcome) Encode() []byte {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(storedOutcome{outcomeFormat, o.bounded()}) // strings always encode
	return []byte(text.String())
}

// ParseOutcome reads a termination message. What it returns is fit for a condition or an event.
func ParseOutcome(message string) (Outcome, error) {
	var stored storedOutcome
	if err := json.Unmarshal([]byte(message), &stored); err != nil {
		return Outcome{}, fmt.Errorf("the importer's termination message: %w", err)
	}
	if stored.Format != outcomeFormat {
		return Outcome{}, fmt.Errorf("the importer's termination message has format %d, and this version of Paceline reads format %d",
			stored.Format, outcomeFormat)
	}
	if stored.Reason != "" && !reasonPattern.MatchString(stored.Reason) {
		return Outcome{}, errors.New("the importer's termination message has a malformed reason")
	}
	return stored.bounded(), nil
}

func (o Outcome) bounded() Outcome {
	out := Outcome{Reason: o.Reason, Message: Line(o.Message, maxMessage)}
	for _, warning := range o.Warnings[:min(len(o.Warnings), maxWarnings)] {
		out.Warnings = append(out.Warnings, Line(warning, maxWarning))
	}
	return out
}

// Line returns text as one line of printable characters, of at most limit bytes.
func Line(text string, limit int) string {
	text = strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, text)
	if len(text) <= limit {
		return text
	}
	const ellipsis = "..."
	return strings.ToValidUTF8(text[:limit-len(ellipsis)], "") + ellipsis
}
