package peer

import (
	"errors"
	"time"

	"github.com/paceline-io/paceline/internal/rpc/wire"
	"github.com/paceline-io/paceline/pkg/prefetch"
)

var errUnevenLists = errors.New("the lists of a message differ in length")

func keyToWire(key ProfileKey) *wire.ProfileKey {
	return &wire.ProfileKey{Image: key.Image[:], Namespace: key.Namespace, Name: key.Name, Generation: key.Generation}
}

func keyFromWire(m *wire.ProfileKey) (ProfileKey, error) {
	digest, err := wire.Digest(m.GetImage())
	return ProfileKey{Image: digest, Namespace: m.GetNamespace(), Name: m.GetName(), Generation: m.GetGeneration()}, err
}

func subscriptionToWire(interest HintSubscription) *wire.Interest {
	if interest == (HintSubscription{}) {
		return nil
	}
	return &wire.Interest{
		Key: keyToWire(interest.Key), ThresholdPercent: int32(interest.Threshold),
		Origin: interest.Have.Origin, Version: interest.Have.Version,
	}
}

func subscriptionFromWire(m *wire.Interest) (HintSubscription, error) {
	if m == nil {
		return HintSubscription{}, nil
	}
	key, err := keyFromWire(m.GetKey())
	return HintSubscription{
		Key: key, Threshold: prefetch.Threshold(m.GetThresholdPercent()),
		Have: prefetch.Cursor{Origin: m.GetOrigin(), Version: m.GetVersion()},
	}, err
}

func updateToWire(update prefetch.Update) *wire.Update {
	m := &wire.Update{Origin: update.To.Origin, FromVersion: update.From, ToVersion: update.To.Version}
	for _, hint := range update.Hints {
		m.Chunks = append(m.Chunks, hint.Chunk)
		m.Counts = append(m.Counts, hint.Count)
		m.MeanMicros = append(m.MeanMicros, hint.Mean.Microseconds())
	}
	return m
}

func updateFromWire(m *wire.Update) (prefetch.Update, error) {
	chunks, counts, means := m.GetChunks(), m.GetCounts(), m.GetMeanMicros()
	if len(counts) != len(chunks) || len(means) != len(chunks) {
		return prefetch.Update{}, errUnevenLists
	}
	update := prefetch.Update{From: m.GetFromVersion(), To: prefetch.Cursor{Origin: m.GetOrigin(), Version: m.GetToVersion()}}
	for i, chunk := range chunks {
		update.Hints = append(update.Hints, prefetch.Hint{Chunk: chunk, Count: counts[i], Mean: time.Duration(means[i]) * time.Microsecond})
	}
	return update, nil
}

func chunkRequestToWire(request ChunkRequest) *wire.GetChunkRequest {
	return &wire.GetChunkRequest{
		Digest: request.Digest[:], Priority: wire.Priority(request.Priority), Route: wire.Route(request.Route),
		Interest: subscriptionToWire(request.Interest),
	}
}

func chunkRequestFromWire(m *wire.GetChunkRequest) (ChunkRequest, error) {
	digest, digestErr := wire.Digest(m.GetDigest())
	interest, interestErr := subscriptionFromWire(m.GetInterest())
	request := ChunkRequest{Digest: digest, Priority: Priority(m.GetPriority()), Route: Route(m.GetRoute()), Interest: interest}
	return request, errors.Join(digestErr, interestErr)
}

func chunkReplyToWire(reply ChunkReply) *wire.GetChunkResponse {
	return &wire.GetChunkResponse{
		Stored: reply.Stored, Relay: reply.Relay, HeldNanos: int64(reply.Held), DiskNanos: int64(reply.Disk), Update: updateToWire(reply.Update),
	}
}

func chunkReplyFromWire(m *wire.GetChunkResponse) (ChunkReply, error) {
	update, err := updateFromWire(m.GetUpdate())
	return ChunkReply{
		Stored: m.GetStored(), Relay: m.GetRelay(), Held: time.Duration(m.GetHeldNanos()), Disk: time.Duration(m.GetDiskNanos()), Update: update,
	}, err
}

func recordToWire(request RecordRequest) *wire.RecordRequest {
	m := &wire.RecordRequest{
		Interest: subscriptionToWire(request.Interest), WantHints: request.WantHints, First: request.Batch.First, Last: request.Batch.Last,
	}
	for _, access := range request.Batch.Accesses {
		m.Chunks = append(m.Chunks, access.Chunk)
		m.AtMicros = append(m.AtMicros, access.At.Microseconds())
	}
	return m
}

func recordFromWire(m *wire.RecordRequest) (RecordRequest, error) {
	chunks, times := m.GetChunks(), m.GetAtMicros()
	if len(times) != len(chunks) {
		return RecordRequest{}, errUnevenLists
	}
	batch := prefetch.Batch{First: m.GetFirst(), Last: m.GetLast()}
	for i, chunk := range chunks {
		batch.Accesses = append(batch.Accesses, prefetch.Access{Chunk: chunk, At: time.Duration(times[i]) * time.Microsecond})
	}
	interest, err := subscriptionFromWire(m.GetInterest())
	return RecordRequest{Interest: interest, WantHints: m.GetWantHints(), Batch: batch}, err
}
