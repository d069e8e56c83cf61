package source_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/paceline-io/paceline/pkg/image/source"
)

func Example() {
	disk := make([]byte, 4<<20)
	copy(disk[1<<20:], "hello")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/disk.img" {
			_, _ = w.Write(disk)
		} else {
			_, _ = w.Write([]byte("<html>Please sign in</html>"))
		}
	}))
	defer server.Close()

	for _, path := range []string{"/disk.img", "/private.img"} {
		info, err := list(context.Background(), server.URL+path)
		if fault, ok := errors.AsType[*source.Error](err); ok {
			fmt.Println(fault.Reason, "permanent:", fault.Permanent())
		} else if err != nil {
			log.Print(err)
		} else {
			fmt.Println(info.Size, "bytes of", info.Format)
		}
	}
	// Output:
	// chunk 4 has data
	// 4194304 bytes of raw
	// UnsupportedFormat permanent: true
}

func list(ctx context.Context, url string) (source.Info, error) {
	src, err := source.OpenURL(ctx, url, source.Options{})
	if err != nil {
		return source.Info{}, err
	}
	defer src.Close()
	return src.Read(ctx, 256<<10, func(chunk source.Chunk) error {
		fmt.Println("chunk", chunk.Index, "has data")
		return nil
	})
}
