package wire

import (
	"slices"

	"google.golang.org/grpc/encoding"
	grpcproto "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// storedField is the number of GetChunkResponse.stored.
const storedField = 1

// codec is gRPC's codec for protocol buffers, with a short cut for chunks that changes no byte on the wire. The stock
// one clears a buffer of 1 MiB at each end, and copies the chunk three times where this does so once.
// An import's requests are spared only the clearing.
type codec struct{ encoding.CodecV2 }

func newCodec() codec { return codec{encoding.GetCodecV2(grpcproto.Name)} }

// Marshal refers to a response's chunk, which must not change afterwards.
func (c codec) Marshal(message any) (mem.BufferSlice, error) {
	if request, ok := message.(*SendRequest); ok {
		encoded, err := proto.Marshal(request)
		return mem.BufferSlice{mem.SliceBuffer(encoded)}, err
	}
	response, ok := message.(*GetChunkResponse)
	if !ok || len(response.GetStored()) == 0 {
		return c.CodecV2.Marshal(message)
	}
	stored := response.Stored
	response.Stored = nil
	rest, err := proto.Marshal(response)
	response.Stored = stored
	head := protowire.AppendVarint(protowire.AppendTag(nil, storedField, protowire.BytesType), uint64(len(stored)))
	return mem.BufferSlice{mem.SliceBuffer(head), mem.SliceBuffer(stored), mem.SliceBuffer(rest)}, err
}

func (c codec) Unmarshal(data mem.BufferSlice, message any) error {
	if request, ok := message.(*SendRequest); ok {
		return proto.Unmarshal(data.Materialize(), request)
	}
	response, ok := message.(*GetChunkResponse)
	if !ok {
		return c.CodecV2.Unmarshal(data, message)
	}
	encoded := data.Materialize()
	proto.Reset(response)
	if field, kind, tagSize := protowire.ConsumeTag(encoded); tagSize > 0 && field == storedField && kind == protowire.BytesType {
		stored, size := protowire.ConsumeBytes(encoded[tagSize:])
		if size < 0 {
			return protowire.ParseError(size)
		}
		response.Stored, encoded = slices.Clip(stored), encoded[tagSize+size:]
	}
	return proto.UnmarshalOptions{Merge: true}.Unmarshal(encoded, response)
}
