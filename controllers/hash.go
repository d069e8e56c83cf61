package controllers

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
)

// hash names a list of strings in a form fit for a label. Hashes are kept in Deployments and baselines: a change here
// restarts every MultiDeployment's pods.
func hash(parts ...string) string {
	sum := sha256.New()
	for _, part := range parts {
		_, _ = fmt.Fprintf(sum, "%d:%s", len(part), part) // a hash's Write never fails
	}
	return hex.EncodeToString(sum.Sum(nil)[:8])
}
