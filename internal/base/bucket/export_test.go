package bucket

import "time"

// SetPatience changes how long the requests of an S3 bucket may make no progress, and shortens the pauses between them.
func SetPatience(b Bucket, patience time.Duration) {
	b.(*s3Bucket).timing = timing{read: patience, other: patience, perMiB: patience, firstPause: time.Millisecond, longestPause: time.Millisecond}
}
