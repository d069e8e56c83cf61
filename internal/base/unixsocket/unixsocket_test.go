package unixsocket_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/paceline-io/paceline/internal/base/unixsocket"
	"github.com/paceline-io/paceline/internal/testenv"
)

func TestListenReplacesASocketLeftBehind(t *testing.T) {
	path := filepath.Join(testenv.SocketDir(t), "new", "a.sock")
	for range 2 {
		listener, err := unixsocket.Listen(path)
		if err != nil {
			t.Fatal(err)
		}
		listener.SetUnlinkOnClose(false)
		listener.Close()
		if info, err := os.Stat(path); err != nil || info.Mode() != os.ModeSocket|0o600 {
			t.Fatalf("the socket is %v (%v)", info, err)
		}
	}
}
