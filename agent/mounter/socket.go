package mounter

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/paceline-io/paceline/agent/internal/podsocket"
)

// In mode Socket the mounter serves nothing. It shows the pod the folder in which the agent has the volume's socket:
//
//	target            a tmpfs that is read-only as a file system
//	target/nbd.sock   a symbolic link to .agent/nbd.sock
//	target/.agent     the agent's folder, bound read-only
//
// The folder is bound, since each new agent makes a new socket. It is not bound at the target itself, because container
// runtimes make the top mount of a volume writable again, and the pod could then write to the agent's run folder.
//
// The mounts need no process, so they outlive the mounter. The next one knows them by the source of the tmpfs.
const (
	agentFolder = ".agent"

	writableSocketSource = "paceline-socket:"
	readOnlySocketSource = "paceline-socket-ro:"
)

func socketSource(m Mount) string {
	if m.ReadOnly {
		return readOnlySocketSource + m.Export
	}
	return writableSocketSource + m.Export
}

// socketMount is the inverse of socketSource. It reports false for a mount of any other kind.
func socketMount(info *mountinfo.Info) (Mount, bool) {
	export, writable := strings.CutPrefix(info.Source, writableSocketSource)
	export, readOnly := strings.CutPrefix(export, readOnlySocketSource)
	return Mount{Target: info.Mountpoint, Export: export, Mode: Socket, ReadOnly: readOnly}, info.FSType == "tmpfs" && (writable || readOnly)
}

// socketVolumes returns, by export, the mounts in mode Socket that earlier mounters have made.
func (c Config) socketVolumes() (map[string]*volume, error) {
	root, err := filepath.EvalSymlinks(c.KubeletDir)
	if err != nil {
		return nil, err
	}
	mounts, err := mountinfo.GetMounts(nil)
	volumes := map[string]*volume{}
	for _, info := range mounts {
		m, ours := socketMount(info)
		below, under := strings.CutPrefix(info.Mountpoint, root+"/")
		if !ours || !under {
			continue
		}
		at := target{Mount: m, named: filepath.Join(c.KubeletDir, below)}
		if v := volumes[m.Export]; v == nil {
			volumes[m.Export] = newVolume(at)
		} else if v.index(m.Target) < 0 {
			v.targets, v.joined = append(v.targets, at), true
		}
	}
	return volumes, err
}

// bindSocket builds the mounts in the scaffold and then binds them to the target in one step. A change of flags at the
// target would not reach the copies that propagation has made for the node.
func (s scaffold) bindSocket(runDir, folder string, m Mount) error {
	source, err := openBeneath(runDir, folder)
	if err != nil {
		return fmt.Errorf("opening the folder of the socket of volume %s: %w", m.Export, err)
	}
	defer unix.Close(source)

	const flags = unix.MS_NODEV | unix.MS_NOSUID | unix.MS_NOEXEC
	top, inner := s.folder(), filepath.Join(s.folder(), agentFolder)
	for _, step := range []func() error{
		s.raise,
		func() error { return unix.Mount(socketSource(m), top, "tmpfs", flags, "size=4k,mode=0755") },
		func() error { return os.Mkdir(inner, 0o755) },
		func() error {
			return os.Symlink(filepath.Join(agentFolder, podsocket.Name), filepath.Join(top, podsocket.Name))
		},
		func() error { return unix.Mount(fmt.Sprint("/proc/self/fd/", source), inner, "", unix.MS_BIND, "") },
		func() error { return unix.Mount("", inner, "", unix.MS_PRIVATE, "") },
		func() error { return unix.Mount("", inner, "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_RDONLY|flags, "") },
		func() error { return unix.Mount("", top, "", unix.MS_REMOUNT|unix.MS_RDONLY|flags, "") },
		func() error { return os.Mkdir(m.Target, 0o750) },
		func() error { return unix.Mount(top, m.Target, "", unix.MS_BIND|unix.MS_REC, "") },
	} {
		if err := step(); err != nil {
			return fmt.Errorf("binding the socket of volume %s: %w", m.Export, err)
		}
	}
	return s.remove()
}

// openBeneath opens a folder within another through no symbolic link, so that the agent cannot have any other bound.
func openBeneath(parent, folder string) (int, error) {
	const flags = unix.O_PATH | unix.O_DIRECTORY | unix.O_CLOEXEC
	above, err := unix.Open(parent, flags, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(above)
	return unix.Openat2(above, folder, &unix.OpenHow{Flags: flags, Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS})
}
