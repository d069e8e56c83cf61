package source

import (
	"bytes"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/paceline-io/paceline/internal/testenv"
)

// pipe returns what a program prints when given input.
func pipe(t testing.TB, input []byte, program string, args ...string) []byte {
	t.Helper()
	testenv.NeedPrograms(t, program)
	command := exec.CommandContext(t.Context(), program, args...)
	command.Stdin = bytes.NewReader(input)
	output, err := command.Output()
	if err != nil {
		t.Fatalf("%s: %v", program, err)
	}
	return output
}

// wholeSectors pads content, so that only its signature can give it away.
func wholeSectors(content []byte, pad byte) []byte {
	return append(content, bytes.Repeat([]byte{pad}, -len(content)&511)...)
}

func TestRefusedDiskFormats(t *testing.T) {
	for _, c := range []struct{ format, options, name string }{
		{"qed", "cluster_size=4k", "QED"},
		{"qcow", "encryption=off", "qcow version 1"},
		{"parallels", "cluster_size=64k", "Parallels"},
	} {
		t.Run(c.format+","+c.options, func(t *testing.T) {
			file := must(os.ReadFile(convert(t, noise(1, 1<<20), c.format, "-o", c.options)))
			everyWay(t, file, Options{}, func(t *testing.T, o outcome) {
				refused(UnsupportedFormat, c.name)(t, o)
				refused(UnsupportedFormat, "qemu-img convert -f "+c.format+" ")(t, o)
			})
		})
	}
}

func TestEncrypted(t *testing.T) {
	content := append([]byte("LUKS\xba\xbe\x00\x01"), noise(1, 4088)...)
	everyWay(t, content, Options{}, refused(UnsupportedFormat, "encrypted LUKS"))
	imported("qcow2", content)(t, importFile(t, convert(t, content, "qcow2"), Options{}))
}

func TestText(t *testing.T) {
	for text, name := range map[string]string{
		"<!DOCTYPE html>\n<title>Sign in</title>":                            "HTML page",
		"\xef\xbb\xbf\r\n  <HTML lang=fr>Accès refusé</HTML>":                "HTML page",
		strings.Repeat("\n", 2000) + "<!-- banner --><html>":                 "HTML page",
		"\xff\xfe<\x00h\x00t\x00m\x00l\x00>\x00":                             "HTML page",
		"\xfe\xff\x00{\x00\"\x00a\x00\"\x00:\x001\x00}":                      "JSON",
		`<?xml version="1.0"?><Error><Code>NoSuchKey</Code></Error>`:         "XML",
		"<Error><Code>SECRET</Code></Error>":                                 "XML",
		"\n{\n  \"token\": \"SECRET\"\n}":                                    "JSON",
		`[{"name": "disk.img"}]`:                                             "JSON",
		"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n": "Git LFS pointer",
	} {
		everyWay(t, []byte(text), Options{}, refused(UnsupportedFormat, name))
		everyWay(t, wholeSectors([]byte(text), ' '), Options{}, refused(UnsupportedFormat, name))
	}
	everyWay(t, []byte("no such SECRET\n"), Options{}, refused(UnsupportedFormat, "plain text"))
}

func TestLayouts(t *testing.T) {
	made := func(program, input string, args ...string) func(*testing.T) []byte {
		return func(t *testing.T) []byte {
			path := sparseFile(t, 4<<20, nil)
			pipe(t, []byte(input), program, append(args, path)...)
			return must(os.ReadFile(path))
		}
	}
	for name, build := range map[string]func(*testing.T) []byte{
		"MBR": made("sfdisk", "label: dos\n,1M\n,\n"),
		"GPT": made("sfdisk", "label: gpt\n,1M\n"),
		"ext": made("mkfs.ext4", "", "-q", "-O", "64bit"),
		"ISO": func(*testing.T) []byte {
			content := make([]byte, 100*2048)
			copy(content[16*2048:], "\x01CD001\x01")
			le.PutUint32(content[16*2048+80:], 100)
			le.PutUint16(content[16*2048+128:], 2048)
			return content
		},
	} {
		t.Run(name, func(t *testing.T) {
			content := build(t)
			everyWay(t, content, Options{}, func(t *testing.T, o outcome) {
				if imported("raw", content)(t, o); len(o.info.Warnings) != 0 {
					t.Errorf("warnings: %q", o.info.Warnings)
				}
			})
			for _, command := range compressors {
				imported("raw", content)(t, importFile(t, writeFile(t, pipe(t, content, command[0], command[1:]...)), Options{}))
			}
			short := content[:len(content)-512]
			everyWay(t, short, Options{}, refused(SourceTruncated, name))
			o := importFile(t, convert(t, short, "qcow2"), Options{})
			if imported("qcow2", short)(t, o); len(o.info.Warnings) != 1 || !strings.Contains(o.info.Warnings[0], name) {
				t.Errorf("warnings inside a qcow2: %q", o.info.Warnings)
			}
		})
	}
	everyWay(t, noise(1, 1<<20-1), Options{}, refused(SourceTruncated, "not whole sectors"))
}

func TestXFSLayout(t *testing.T) {
	path := sparseFile(t, 320<<20, nil)
	testenv.Run(t, "mkfs.xfs", "-q", path)
	if err := must(OpenFile(t.Context(), path, Options{})).Close(); err != nil {
		t.Fatal(err)
	}
	if err := os.Truncate(path, 319<<20); err != nil {
		t.Fatal(err)
	}
	refused(SourceTruncated, "XFS")(t, importFile(t, path, Options{}))
}

func TestLookalikesAreRaw(t *testing.T) {
	for name, marks := range map[string][]magic{
		"boot code where a table would be": {{510, "\x55\xaa"}},
		"the ext magic by chance":          {{1080, "\x53\xef"}},
		"a GPT without its CRC":            {{512, "EFI PART"}, {524, "\x5c\x00\x00\x00"}},
	} {
		content := noise(1, 8192)
		for _, m := range marks {
			copy(content[m.offset:], m.text)
		}
		t.Run(name, func(t *testing.T) { imported("raw", content)(t, importFile(t, writeFile(t, content), Options{})) })
	}
}
