package profiling

import "testing"

func TestOnlyLoopbackIsAccepted(t *testing.T) {
	for text, want := range map[string]string{"127.0.0.1:6060": "127.0.0.1:6060", "localhost:0": "127.0.0.1:0", "[::1]:1": "[::1]:1"} {
		if got, err := ParseAddress(text); err != nil || got.String() != want {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", ":6060", "0.0.0.0:6060", "[::]:6060", "192.0.2.1:6060", "example.test:6060", "127.0.0.1", "localhost:http", "127.0.0.1:70000"} {
		if got, err := ParseAddress(text); err == nil {
			t.Errorf("%q was accepted as %v", text, got)
		}
	}
}
