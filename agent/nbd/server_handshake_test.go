package nbd

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/testenv"
)

func TestOptions(t *testing.T) {
	w := openWire(t, shelf{"disk": newMemory(4096), "other": newMemory(4096), "damaged": nil})
	w.write(clientFlags)
	type replies = []optionReply
	// One connection takes them all: no refusal ends the handshake.
	for i, c := range []struct {
		option option
		data   []byte
		want   replies
	}{
		{5, nil, replies{repErrUnsup}},
		{999, []byte("anything"), replies{repErrUnsup}},
		{optList, nil, replies{repServer, repServer, repServer, repAck}},
		{optList, []byte{0}, replies{repErrInvalid}},
		{optInfo, goData("disk"), replies{repInfo, repInfo, repAck}},
		{optGo, goData("missing"), replies{repErrUnknown}},
		{optGo, goData("damaged"), replies{repErrPolicy}},
		{optGo, goData("disk")[:7], replies{repErrInvalid}},
		{optGo, append(goData("disk"), 0), replies{repErrInvalid}},
		{optGo, []byte{255, 255, 255, 255, 0, 0}, replies{repErrInvalid}},
		{optGo, goData(strings.Repeat("x", maxString+1)), replies{repErrTooBig}},
		{optGo, make([]byte, 3*maxOption), replies{repErrTooBig}},
		{optSetMetaContext, contextData("disk", allocationContext), replies{repErrInvalid}},
		{optStructuredReply, []byte{0}, replies{repErrInvalid}},
		{optStructuredReply, nil, replies{repAck}},
		{optListMetaContext, contextData("disk"), replies{repMetaContext, repAck}},
		{optListMetaContext, contextData("disk", "base:", allocationContext), replies{repMetaContext, repAck}},
		{optListMetaContext, contextData("disk", "qemu:"), replies{repAck}},
		{optListMetaContext, append(appendString(nil, "disk"), 255, 255, 255, 255), replies{repErrInvalid}},
		{optSetMetaContext, contextData("disk", "base:"), replies{repAck}},
		{optSetMetaContext, contextData("missing", allocationContext), replies{repErrUnknown}},
		{optSetMetaContext, contextData("disk", "x-a:b", allocationContext), replies{repMetaContext, repAck}},
		{optAbort, nil, replies{repAck}},
	} {
		if got := w.ask(c.option, c.data); !slices.Equal(got, c.want) {
			t.Errorf("case %d, option %d: got %x, want %x", i, c.option, got, c.want)
		}
	}
	w.expectEnd()
}

func TestContextHoldsOnlyForItsExport(t *testing.T) {
	for export, want := range map[string]chunkType{"disk": chunkBlockStatus, "other": chunkError} {
		w := openWire(t, shelf{"disk": newMemory(4096), "other": newMemory(4096)})
		w.write(clientFlags)
		w.ask(optStructuredReply, nil)
		w.ask(optSetMetaContext, contextData("disk", allocationContext))
		w.ask(optGo, goData(export))
		w.write(request{command: cmdBlockStatus, length: 512}.appendTo(nil))
		if got := chunkType(be.Uint16(w.read(chunkHeaderSize)[6:])); got != want {
			t.Errorf("%s: got a chunk of type %d, want %d", export, got, want)
		}
	}
}

func TestBrokenHandshakesAreDropped(t *testing.T) {
	for name, input := range map[string][]byte{
		"unknown flags":  {0, 0, 1, 1},
		"wrong magic":    slices.Concat(clientFlags, make([]byte, 16)),
		"unknown export": slices.Concat(clientFlags, optionBytes(optExportName, []byte("missing"))),
		"endless name":   slices.Concat(clientFlags, optionBytes(optExportName, nil)[:12], []byte{255, 255, 255, 255}),
	} {
		t.Run(name, func(t *testing.T) {
			w := openWire(t, shelf{})
			w.write(input)
			w.expectEnd()
		})
	}
}

func TestOnlyTheHandshakeHasADeadline(t *testing.T) {
	testenv.InVirtualTime(t, func(t *testing.T) {
		start := time.Now()
		idle := enterWire(t, newMemory(4096))
		openWire(t, shelf{}).expectEnd()
		if waited := time.Since(start); waited != handshakeTimeout {
			t.Errorf("a silent client was dropped after %v", waited)
		}
		time.Sleep(time.Hour)
		idle.write(request{command: cmdFlush}.appendTo(nil))
		if code, _ := idle.reply(); code != 0 {
			t.Errorf("a flush after an hour got error %d", code)
		}
	})
}
