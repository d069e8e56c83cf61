package nbd

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/internal/testenv"
)

// exported serves a new device and returns its URI, in which both parts need escaping.
func exported(t *testing.T, size int) (*memory, string) {
	const name = "a disk/+&?#%é"
	device, socket := newMemory(size), filepath.Join(testenv.SocketDir(t), "a b+&%.sock")
	serve(t, socket, shelf{name: device})
	return device, URI(socket, name)
}

// sparseFile holds data in its second and fourth MiB of eight.
func sparseFile(t *testing.T) (path string, content []byte) {
	path, content = filepath.Join(t.TempDir(), "source.raw"), make([]byte, 8<<20)
	copy(content[1<<20:], randomBytes(1, 1<<20))
	copy(content[3<<20:], randomBytes(2, 1<<20))
	check(t, os.WriteFile(path, content, 0o600))
	return path, content
}

func TestQEMUIO(t *testing.T) {
	device, uri := exported(t, 64<<20)
	args := []string{"-f", "raw", "-t", "none", "-d", "unmap", uri}
	for _, command := range []string{
		"write -P 1 0 40M", "write -f -P 2 3 1001", "write -z 1M 1M", "write -z -u 2M 1M", "discard 3M 1M", "flush",
		"aio_write -P 3 50M 4k", "aio_write -P 4 51M 4k", "aio_flush",
		"read -P 1 0 3", "read -P 2 3 1001", "read -P 0 1M 3M", "read -P 1 4M 36M", "read -P 3 50M 4k", "read -P 4 51M 4k",
	} {
		args = append(args, "-c", command)
	}
	if output := testenv.Run(t, "qemu-io", args...); strings.Contains(output, "fail") {
		t.Error(output)
	}
	if got := device.contents()[2:5]; !bytes.Equal(got, []byte{1, 2, 2}) || device.flushes.Load() < 2 {
		t.Errorf("the device holds %v after %d flushes", got, device.flushes.Load())
	}
}

func TestQEMUImg(t *testing.T) {
	path, content := sparseFile(t)
	device, uri := exported(t, len(content))
	check(t, device.WriteAt(t.Context(), randomBytes(3, len(content)), 0))
	testenv.Run(t, "qemu-img", "convert", "-n", "-W", "-f", "raw", "-O", "raw", path, uri)
	testenv.Run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", path, uri)
	if !bytes.Equal(device.contents(), content) {
		t.Error("the device differs from the file")
	}

	type extent struct {
		Start, Length int
		Zero          bool
	}
	var got []extent
	check(t, json.Unmarshal([]byte(testenv.Run(t, "qemu-img", "map", "--output=json", "-f", "raw", uri)), &got))
	const m = 1 << 20
	if want := []extent{{0, m, true}, {m, m, false}, {2 * m, m, true}, {3 * m, m, false}, {4 * m, 4 * m, true}}; !slices.Equal(got, want) {
		t.Errorf("the map is %v, want %v", got, want)
	}
}

func TestNBDInfo(t *testing.T) {
	device, uri := exported(t, 8<<20)
	check(t, device.WriteAt(t.Context(), []byte{1}, 8192))
	listing := testenv.Run(t, "nbdinfo", "--list", "--no-content", uri)
	for _, want := range []string{
		"newstyle-fixed", `export="a disk/+&?#%`, "export-size: 8388608", "base:allocation", "is_read_only: false",
		"can_df: true", "can_flush: true", "can_fua: true", "can_multi_conn: true", "can_trim: true", "can_zero: true",
		"block_size_minimum: 1\n", "block_size_preferred: 4096", "block_size_maximum: 33554432",
	} {
		if !strings.Contains(listing, want) {
			t.Errorf("no %q in:\n%s", want, listing)
		}
	}
	got := strings.Join(strings.Fields(testenv.Run(t, "nbdinfo", "--map", uri)), " ")
	if want := "0 8192 3 hole,zero 8192 4096 0 data 12288 8376320 3 hole,zero"; got != want {
		t.Errorf("the map is %q, want %q", got, want)
	}
}

func TestNBDCopy(t *testing.T) {
	path, content := sparseFile(t)
	device, uri := exported(t, len(content))
	check(t, device.WriteAt(t.Context(), randomBytes(3, len(content)), 0))
	testenv.Run(t, "nbdcopy", "--connections=4", "--threads=4", "--flush", path, uri)
	testenv.Run(t, "nbdcopy", "--connections=4", "--threads=4", uri, path+".back")
	back, err := os.ReadFile(path + ".back")
	check(t, err)
	if !bytes.Equal(device.contents(), content) || !bytes.Equal(back, content) {
		t.Error("the copies differ from the file")
	}
}

func TestLibnbd(t *testing.T) {
	// nbdsh is this module run by the first python3 on PATH, which need not be the one that has it.
	const python = "/usr/bin/python3"
	if exec.CommandContext(t.Context(), python, "-c", "import nbd").Run() != nil {
		testenv.Missing(t, "libnbd's Python module")
	}
	const script = `
def refused(call, *args):
    try:
        call(*args)
    except nbd.Error as e:
        return e.errno
h.set_strict_mode(0)
h.pwrite(b"hello", 4094, nbd.CMD_FLAG_FUA)
h.zero(1, 4095, nbd.CMD_FLAG_NO_HOLE)
print(bytes(h.pread(5, 4094)), len(h.pread(0, 0)), h.get_structured_replies_negotiated(),
    refused(h.pread, 2, 65535), refused(h.pwrite, b"ab", 65535), refused(h.cache, 1, 0), h.get_size())
h.shutdown()
`
	for setup, structured := range map[string]string{
		"pass": "True",
		"h.set_request_structured_replies(False)": "False",
		"h.set_handshake_flags(0)":                "False", // the export is chosen by name, and padding follows
	} {
		_, uri := exported(t, 65536)
		got := testenv.Run(t, python, "-m", "nbd", "-c", setup, "-c", fmt.Sprintf("h.connect_uri(%q)", uri), "-c", script)
		if want := `b'h\x00llo' 0 ` + structured + " EINVAL ENOSPC EINVAL 65536\n"; got != want {
			t.Errorf("after %s: got %q, want %q", setup, got, want)
		}
	}
}

func TestFio(t *testing.T) {
	socket := newSocket(t)
	device := newMemory(16 << 20)
	serve(t, socket, shelf{"disk": device})
	testenv.Run(t, "fio", "--name=verify", "--ioengine=nbd", "--uri="+URI(socket, "disk"), "--rw=randwrite", "--bsrange=512-64k",
		"--iodepth=32", "--numjobs=2", "--size=8M", "--offset_increment=8M", "--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0")
	if content := device.contents(); allZero(content[:8<<20]) || allZero(content[8<<20:]) {
		t.Error("a job wrote nothing")
	}
}
