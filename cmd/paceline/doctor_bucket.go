package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"

	"github.com/paceline-io/paceline/internal/cli/doctor"
	"github.com/paceline-io/paceline/internal/local"
)

// checkBucket checks the bucket at a URL, or for "-" the one that a cluster's doctor describes on standard input.
func checkBucket(ctx context.Context, url string, flags bucketFlags, input io.Reader) (_ []doctor.Check, err error) {
	var probe doctor.BucketProbe
	if url != "-" {
		probe.Location, err = flags.location(url)
	} else if json.NewDecoder(io.LimitReader(input, 1<<20)).Decode(&probe) != nil { // whose error may quote a credential
		err = errors.New("standard input does not describe a bucket")
	}
	if err != nil {
		return nil, err
	}
	return probe.Check(ctx), nil
}

// checkLocalBucket checks the bucket of the pool in a folder, if there is a pool and it has one.
func checkLocalBucket(ctx context.Context, dir string) []doctor.Check {
	p, err := local.Open(dir)
	if err != nil {
		return nil
	}
	state, err := p.State()
	if err != nil || state.Settings.ObjectStore.URL == "" {
		return nil
	}
	return doctor.BucketProbe{Location: state.Settings.ObjectStore}.Check(ctx)
}
