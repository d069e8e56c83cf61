//go:build e2e && linux

package migration_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/paceline-io/paceline/internal/testenv"
)

const domain = "debian"

// Every pod has its own folders at libvirt's usual paths, and its claim at the same path as the others.
const podScript = `set -e
mount -t proc proc /proc
hostname "$3"
for name in /etc /run /var/lib /var/log /var/cache; do
  mkdir -p "$1$name" "$name/libvirt"
  mount --bind "$1$name" "$name/libvirt"
done
# libvirtd wants its default user to exist, though QEMU runs as root here.
for name in passwd group; do
  { cat "/etc/$name"; grep '^root:' "/etc/$name" | sed 's/^root/libvirt-qemu/'; } >"$1/$name"
  mount --bind "$1/$name" "/etc/$name"
done
ln -s "$2" /run/libvirt/disk
libvirtd --pid-file /run/libvirt/pid &
wait
touch "$1/ended"
`

const qemuConf = `user = "root"
group = "root"
security_driver = "none"
dynamic_ownership = 0
remember_owner = 0
namespaces = []
cgroup_controllers = []
stdio_handler = "file"
`

// The guest stops at the first I/O error, and so never goes on after one.
const domainXML = `<domain type="qemu">
  <name>` + domain + `</name>
  <memory unit="MiB">256</memory>
  <os>
    <type arch="x86_64" machine="pc">hvm</type>
    <kernel>%[1]s/vmlinuz</kernel>
    <initrd>%[1]s/initrd</initrd>
    <cmdline>root=/dev/vda rw console=ttyS0 quiet panic=-1 systemd.run="/usr/bin/python3 /guest.py"</cmdline>
  </os>
  <features><acpi/></features>
  <on_reboot>destroy</on_reboot>
  <devices>
    <disk type="block" device="disk">
      <driver name="qemu" type="raw" cache="none" io="native" error_policy="stop" rerror_policy="stop"/>
      <source dev="/run/libvirt/disk"/>
      <target dev="vda" bus="virtio"/>
    </disk>
    <serial type="file"><source path="/var/log/libvirt/console"/></serial>
    <controller type="usb" model="none"/>
    <memballoon model="none"/>
  </devices>
</domain>
`

// pod is a libvirtd in namespaces of its own, with the claim.
type pod struct {
	*testing.T
	dir, debian, device string
	// end kills the pod's processes, and takes its claim away.
	end func()
}

func startPod(t *testing.T, n *node, debian string) *pod {
	p := &pod{T: t, debian: debian, device: n.publish()}
	p.dir = filepath.Join(n.dir, filepath.Base(p.device))
	ok(t, os.MkdirAll(filepath.Join(p.dir, "etc"), 0o755))
	id := make([]byte, 16)
	_, _ = rand.Read(id)
	libvirtdConf := fmt.Sprintf("host_uuid = \"%x\"\nauth_unix_rw = \"none\"\nauth_unix_ro = \"none\"\nlog_outputs = \"4:stderr\"\n", id)
	ok(t, errors.Join(
		os.WriteFile(filepath.Join(p.dir, "etc", "qemu.conf"), []byte(qemuConf), 0o644),
		os.WriteFile(filepath.Join(p.dir, "etc", "libvirtd.conf"), []byte(libvirtdConf), 0o644)))

	libvirtd := exec.Command("bash", "-c", podScript, "pod", p.dir, p.device, n.name)
	libvirtd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID | syscall.CLONE_NEWNS | syscall.CLONE_NEWUTS}
	var log strings.Builder
	libvirtd.Stderr = &log
	ok(t, libvirtd.Start())
	kill := func() {
		_ = libvirtd.Process.Kill()
		if _ = libvirtd.Wait(); t.Failed() { // it says that it was killed
			t.Logf("libvirtd on node %s:\n%s", n.name, &log)
		}
	}
	p.end = sync.OnceFunc(func() {
		kill()
		n.unpublish(p.device)
	})
	t.Cleanup(p.end) // a loop device would outlast the sandbox
	await(t, "libvirtd", func() bool {
		if _, err := os.Stat(filepath.Join(p.dir, "ended")); err == nil {
			t.Fatal("libvirtd has ended")
		}
		return exec.Command("virsh", "-c", p.uri(), "version").Run() == nil
	})
	return p
}

func (p *pod) uri() string {
	return "qemu+unix:///system?socket=" + filepath.Join(p.dir, "run", "libvirt-sock")
}

func (p *pod) virsh(args ...string) string {
	p.Helper()
	return testenv.Run(p.T, "virsh", append([]string{"-c", p.uri()}, args...)...)
}

func (p *pod) boot() {
	file := filepath.Join(p.dir, "domain.xml")
	ok(p.T, os.WriteFile(file, fmt.Appendf(nil, domainXML, p.debian), 0o644))
	p.virsh("create", file)
}

func (p *pod) migrateTo(next *pod) {
	p.virsh("migrate", "--live", domain, next.uri(), "--migrateuri", "tcp://127.0.0.1", "--listen-address", "127.0.0.1")
}

// awaitRounds returns once the guest has verified its whole file so many more times.
func (p *pod) awaitRounds(n int) {
	p.Helper()
	rounds := func() int {
		console, _ := os.ReadFile(filepath.Join(p.dir, "var", "log", "console")) // QEMU may have yet to make it
		if state := p.virsh("domstate", "--reason", domain); !strings.HasPrefix(state, "running") ||
			strings.Contains(string(console), "GUEST-FAILED") || strings.Contains(string(console), "I/O error") {
			p.Fatalf("the guest is %s\n%s", state, console)
		}
		return strings.Count(string(console), "GUEST-VERIFIED")
	}
	goal := rounds() + n
	await(p.T, "the guest", func() bool { return rounds() >= goal })
}
