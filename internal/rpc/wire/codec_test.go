package wire

import (
	"bytes"
	"testing"

	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"
)

// FuzzCodec holds the short cut for chunks to what the library does, which is what released agents run.
func FuzzCodec(f *testing.F) {
	whole, _ := proto.Marshal(&GetChunkResponse{Stored: []byte("chunk"), Relay: "a", Update: &Update{Chunks: []int64{1}}, Number: 7})
	for _, seed := range [][]byte{nil, whole, whole[:3], whole[7:], append(whole[7:len(whole):len(whole)], whole[:7]...), bytes.Repeat(whole, 2)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		var want, again GetChunkResponse
		got, half := &GetChunkResponse{HeldNanos: 1}, len(encoded)/2
		wantErr := proto.Unmarshal(encoded, &want)
		err := newCodec().Unmarshal(mem.BufferSlice{mem.SliceBuffer(encoded[:half]), mem.SliceBuffer(encoded[half:])}, got)
		if (err != nil) != (wantErr != nil) || err == nil && !proto.Equal(got, &want) {
			t.Fatalf("got %v, %v, want %v, %v", got, err, &want, wantErr)
		}
		if err != nil {
			return
		}
		parts, err := newCodec().Marshal(got)
		if err != nil || proto.Unmarshal(parts.Materialize(), &again) != nil || !proto.Equal(&again, &want) || !proto.Equal(got, &want) {
			t.Errorf("%v comes back as %v (%v)", &want, &again, err)
		}
	})
}
