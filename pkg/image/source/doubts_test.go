package source

import (
	"bytes"
	"testing"
)

func TestPartOfADiskIsRefused(t *testing.T) {
	content := withMBR(noise(1, 8192), 8192)
	for _, names := range [][2]string{
		{"disk.img.001", "disk.img.002"}, {"disk.img.aa", "disk.img.ab"}, {"disk.part1", "disk.part2"}, {"vm-f001.vmdk", "vm-f002.vmdk"},
	} {
		first, second := packed{names[0], content[:4096]}, packed{names[1], content[4096:]}
		everyWay(t, pack(t, "tar -czf OUT", first, second), Options{}, refused(UnsupportedFormat, "one part of several"))
		everyWay(t, pack(t, "zip -q OUT", second, first), Options{}, refused(UnsupportedFormat, "one part of several"))
		everyWay(t, pack(t, "zip -q OUT", packed{names[0], content}), Options{}, imported("raw", content))
	}
}

func TestSmallDiskIsNotTakenForALargerOne(t *testing.T) {
	seed, content := packed{"seed.img", withMBR(noise(1, 4096), 4096)}, noise(2, 8192)
	zipped := packed{"system.raw.zip", pack(t, "zip -q OUT", packed{"system.raw", content})}
	for _, larger := range []packed{zipped, {"system.img", noise(2, 8200)}, {"system.img.lzo", noise(2, 8200)}} {
		everyWay(t, pack(t, "tar -czf OUT", seed, larger), Options{}, refused(AmbiguousSource, larger.name))
		everyWay(t, pack(t, "zip -q OUT", larger, seed), Options{}, refused(AmbiguousSource, larger.name))
	}
	everyWay(t, pack(t, "tar -cf OUT", seed, zipped), Options{Member: zipped.name}, imported("raw", content))
	everyWay(t, pack(t, "tar -cf OUT", seed, zipped), Options{Member: seed.name}, imported("raw", seed.content))

	list, loader := packed{"seed.img.packages", bytes.Repeat([]byte("a package\n"), 999)}, packed{"u-boot.img", noise(3, 700)}
	everyWay(t, pack(t, "tar -cf OUT", list, seed, loader), Options{}, imported("raw", seed.content))
}
