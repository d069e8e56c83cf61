//go:build linux

// Bench measures real Paceline processes beside QEMU and nbdkit. It is the program behind `make bench`, and
// docs/benchmarks.md describes each part.
//
// It runs as two processes. The outer one owns a scratch folder. The inner one measures, as the first process of new
// process, mount and network namespaces, so however it ends the kernel takes down all that it has set up.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/paceline-io/paceline/test/internal/sandbox"
)

// patience bounds each run of a part, so that a benchmark that hangs stops by itself.
const patience = 10 * time.Minute

// part is one benchmark.
type part struct {
	name     string
	programs []string
	run      func(context.Context, *bench) error
}

var parts = []part{
	{"fleet", []string{"ip", "tc", "curl", "qemu-img", "qemu-nbd", "nbdkit"}, benchFleet},
	{"volume", []string{"ip", "fio", "qemu-img", "qemu-nbd", "qemu-storage-daemon"}, benchVolume},
	{"working-set", []string{"ip", "fio", "qemu-img", "qemu-nbd"}, benchWorkingSet},
	{"write", []string{"ip", "fio", "qemu-img", "qemu-nbd"}, benchWrite},
	{"memory", []string{"ip", "fio"}, benchMemory},
	{"open", []string{"ip", "tc"}, benchOpen},
	{"move", []string{"ip"}, benchMove},
	{"import", []string{"ip", "qemu-img", "gzip", "xz", "zstd", "bzip2", "lz4", "zip"}, benchImport},
}

// debianPackages names the package of each program that is not called like its package.
var debianPackages = map[string]string{
	"ip": "iproute2", "tc": "iproute2", "qemu-img": "qemu-utils", "qemu-nbd": "qemu-utils", "qemu-storage-daemon": "qemu-system-common",
}

// bench is what the parts share.
type bench struct {
	paceline string // the program under test
	debian   string // the folder of the image and its trace
	parts    []part
	runs     int
	copyRuns int
	// The fleet boots in each of the settings with each of the contenders, which are named by their IDs.
	settings   []setting
	contenders []string
	profiler   profiler

	aio    string // how qemu-nbd reads and writes files
	dir    string // the present part's scratch folder
	tables []*table
}

func main() {
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn})))
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err := start(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func start(ctx context.Context) (err error) {
	var b bench
	flag.StringVar(&b.paceline, "paceline", "bin/paceline", "the `program` to measure")
	flag.StringVar(&b.debian, "debian", "", "the `folder` that hack/debian-image made, with a trace of its boot as "+traceFile)
	flag.IntVar(&b.runs, "runs", 5, "how often to measure")
	flag.IntVar(&b.copyRuns, "copy-runs", 5, "in how many of the runs copy-first takes part")
	links := flag.String("link", "1000,200,cloud", "the fleet's `settings`: speeds of links in Mbit/s, or cloud")
	contenders := flag.String("contenders", strings.Join(contenderIDs(), ","), "the fleet's `contenders`")
	flag.StringVar(&b.profiler.dir, "profile", "", "write CPU profiles of the measured boots and jobs to this `folder`")
	names := flag.String("parts", allParts(), "what to measure")
	flag.Parse()

	if flag.NArg() > 0 {
		return fmt.Errorf("%q is not a flag: put commas between the items of a list", flag.Arg(0))
	}
	b.parts, err = choose(*names)
	if err == nil {
		b.settings, err = chooseSettings(*links)
	}
	if err == nil {
		b.contenders, err = chooseContenders(*contenders)
	}
	if err != nil {
		return err
	}
	if b.runs < 1 || b.copyRuns < 0 {
		return errors.New("there must be at least one run")
	}
	for _, path := range []*string{&b.paceline, &b.debian} {
		if *path, err = filepath.Abs(*path); err != nil {
			return err
		}
	}
	if sandbox.Inside() {
		return b.measure(context.WithoutCancel(ctx))
	}
	if err := b.checkMachine(); err != nil {
		return err
	}
	if b.limitsDisks() {
		remove, cgroupErr := makeParentCgroup()
		if cgroupErr != nil {
			return fmt.Errorf("the setting cloud, which -link can leave out, limits disks by cgroup: %w", cgroupErr)
		}
		defer func() { err = errors.Join(err, remove()) }()
	}
	// The image's disk is the one to measure on: the folder for temporary files may be in memory.
	return sandbox.Run(ctx, filepath.Dir(b.debian))
}

// limitsDisks reports whether a fleet is to boot on limited disks.
func (b *bench) limitsDisks() bool {
	return slices.ContainsFunc(b.parts, func(p part) bool { return p.name == "fleet" }) && slices.Contains(b.settings, cloud)
}

// items splits a list at commas, bars and spaces.
func items(list string) []string {
	return strings.FieldsFunc(list, func(r rune) bool { return strings.ContainsRune(",| ", r) })
}

// choose takes a list of parts.
func choose(names string) ([]part, error) {
	var chosen []part
	for _, name := range items(names) {
		at := slices.IndexFunc(parts, func(p part) bool { return p.name == name })
		if at < 0 {
			return nil, fmt.Errorf("there is no part %q: choose from %s", name, allParts())
		}
		chosen = append(chosen, parts[at])
	}
	if len(chosen) == 0 {
		return nil, errors.New("no part was chosen")
	}
	return chosen, nil
}

func allParts() string {
	var names []string
	for _, p := range parts {
		names = append(names, p.name)
	}
	return strings.Join(names, ",")
}

// checkMachine names all that is missing.
func (b *bench) checkMachine() error {
	var missing []string
	if os.Geteuid() != 0 {
		missing = append(missing, "root")
	}
	for _, path := range []string{"/dev/fuse", b.paceline, b.rawImage(), b.compressedImage(), filepath.Join(b.debian, traceFile)} {
		if _, err := os.Stat(path); err != nil {
			missing = append(missing, "the file "+path)
		}
	}
	for _, p := range b.parts {
		for _, program := range p.programs {
			if _, err := exec.LookPath(program); err != nil {
				missing = append(missing, fmt.Sprintf("%s (Debian package %s)", program, cmp.Or(debianPackages[program], program)))
			}
		}
	}
	if len(missing) > 0 {
		slices.Sort(missing)
		return fmt.Errorf("this needs %s", strings.Join(slices.Compact(missing), ", "))
	}
	return nil
}

// measure is the inner process.
func (b *bench) measure(ctx context.Context) error {
	scratch, err := sandbox.Furnish(ctx)
	if err != nil {
		return err
	}
	b.aio = fastestAIO(ctx, b.rawImage())
	m := describeMachine(b.aio)
	fmt.Println(m)
	for _, p := range b.parts {
		b.dir = filepath.Join(scratch, p.name)
		if err := b.runPart(ctx, p); err != nil {
			return fmt.Errorf("%s: %w", p.name, err)
		}
	}
	return writeJSON(os.Stdout, m, b.tables)
}

func (b *bench) runPart(ctx context.Context, p part) error {
	ctx, cancel := context.WithTimeout(ctx, time.Duration(b.runs)*patience)
	defer cancel()
	if err := os.Mkdir(b.dir, 0o700); err != nil {
		return err
	}
	printed := len(b.tables)
	if err := p.run(ctx, b); err != nil {
		return err
	}
	for _, t := range b.tables[printed:] {
		if err := t.print(os.Stdout); err != nil {
			return err
		}
	}
	return os.RemoveAll(b.dir)
}

// table starts a table of results.
func (b *bench) table(name, title string) *table {
	t := &table{Name: name, Title: title}
	b.tables = append(b.tables, t)
	return t
}

// progress keeps standard output for the results.
func progress(format string, args ...any) { fmt.Fprintf(os.Stderr, "  "+format+"\n", args...) }
