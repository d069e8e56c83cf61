package source

import (
	"net/url"
	"regexp"
)

// A URL's user info and query are credentials, and messages end up in conditions, events and logs.

func displayURL(u *url.URL) string {
	return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path, RawPath: u.RawPath}).String()
}

// In free text a URL has no certain end, so these reach as far as the closing quote: too much is better than too little.
var (
	queryPattern    = regexp.MustCompile(`\?(\\.|[^"\\])*`)
	userInfoPattern = regexp.MustCompile(`//(\\.|[^"\\])*@`)
)

// redact removes the user info and query of any URL in text.
func redact(text string) string {
	return userInfoPattern.ReplaceAllString(queryPattern.ReplaceAllString(text, ""), "//")
}
