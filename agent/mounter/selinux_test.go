package mounter

import (
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"golang.org/x/sys/unix"
)

func TestFileSystemGetsOneLabelUnderSELinux(t *testing.T) {
	const privileged = "system_u:system_r:spc_t:s0\x00"
	for _, test := range []struct {
		process, options string
		refusal          error
		want             []string
	}{
		{"kernel\x00", "nouuid", nil, []string{"nouuid"}},
		{"cri-containerd.apparmor.d (enforce)\n", "nouuid", nil, []string{"nouuid"}},
		{privileged, "nouuid", nil, []string{"nouuid," + containerLabel}},
		{privileged, "", nil, []string{containerLabel}},
		{privileged, "", unix.EINVAL, []string{containerLabel, ""}},
	} {
		var tried []string
		root := fstest.MapFS{"proc/self/attr/current": {Data: []byte(test.process)}}
		err := withContainerLabel(root, test.options, func(options string) error {
			if tried = append(tried, options); strings.Contains(options, "context=") {
				return test.refusal
			}
			return nil
		})
		if err != nil || !slices.Equal(tried, test.want) {
			t.Errorf("as %q, the options were %q (%v), want %q", test.process, tried, err, test.want)
		}
	}
}
