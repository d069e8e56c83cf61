// Package s3test gives tests a real S3 server, SeaweedFS, and a proxy that injects faults in front of it.
package s3test

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/paceline-io/paceline/internal/base/bucket"
	"github.com/paceline-io/paceline/internal/base/wake"
	"github.com/paceline-io/paceline/internal/testenv"
)

const (
	// installed is where hack/seaweedfs puts the program, below the user's cache folder.
	installed = "paceline/seaweedfs-4.18/bin/weed"
	loopback  = "127.0.0.1"
	// A server is started again if it ends, as when one of its ports was taken, or does not serve within startPatience.
	startAttempts = 3
	startPatience = 2 * time.Minute
)

// Server is a running SeaweedFS with one empty bucket. It refuses requests that lack its credentials.
type Server struct {
	// Endpoint is http://HOST:PORT.
	Endpoint    string
	Bucket      string
	Credentials bucket.Credentials
}

// Start runs a server on loopback until the test ends.
func Start(t testing.TB) *Server {
	t.Helper()
	return StartOn(t, loopback)
}

// StartOn is Start with S3 served at another IP address of this machine. The rest of SeaweedFS stays on loopback.
func StartOn(t testing.TB, ip string) *Server {
	t.Helper()
	program := findProgram(t)
	s := &Server{Bucket: "paceline", Credentials: bucket.Credentials{AccessKeyID: "ID" + rand.Text(), SecretAccessKey: rand.Text()}}
	var err error
	for range startAttempts {
		err = s.start(t, program, ip)
		if err == nil {
			return s
		}
		t.Log(err)
	}
	t.Fatal("SeaweedFS did not start")
	return nil
}

func findProgram(t testing.TB) string {
	t.Helper()
	cache, _ := os.UserCacheDir()
	for _, name := range []string{filepath.Join(cache, installed), "weed"} {
		if program, err := exec.LookPath(name); err == nil {
			return program
		}
	}
	testenv.Missing(t, "SeaweedFS, which hack/seaweedfs installs")
	return ""
}

// freePorts picks ports below those that the kernel hands out, which no other test's connection can take meanwhile.
func freePorts(count int) ([]string, error) {
	var ports []string
	var err error
	for tries := 0; len(ports) < count; tries++ {
		if tries == 1000 {
			return nil, err
		}
		port := strconv.Itoa(12000 + mathrand.IntN(18000))
		var listener net.Listener
		listener, err = net.Listen("tcp", net.JoinHostPort(loopback, port))
		if err == nil {
			defer listener.Close() // held until all are picked, so that they differ
			ports = append(ports, port)
		}
	}
	return ports, nil
}

func (s *Server) start(t testing.TB, program, ip string) error {
	dir := testenv.SocketDir(t)
	identities := fmt.Sprintf(`{"identities": [{"name": "test", "actions": ["Admin", "Read", "Write", "List"],
		"credentials": [{"accessKey": %q, "secretKey": %q}]}]}`, s.Credentials.AccessKeyID, s.Credentials.SecretAccessKey)
	ports, err := freePorts(8)
	if err == nil {
		err = os.WriteFile(filepath.Join(dir, "s3.json"), []byte(identities), 0o600)
	}
	if err != nil {
		return err
	}
	s.Endpoint = "http://" + net.JoinHostPort(ip, ports[0])

	cmd := exec.Command(program, "-logtostderr", "server", "-dir="+dir, "-ip="+loopback, "-ip.bind="+loopback,
		"-s3", "-s3.config=s3.json", "-s3.ip.bind="+ip, "-s3.port="+ports[0], "-s3.port.grpc="+ports[1],
		"-s3.port.iceberg=0", "-s3.iam=false", "-s3.localSocket="+filepath.Join(dir, "s3.sock"),
		"-master.port="+ports[2], "-master.port.grpc="+ports[3], "-master.telemetry=false", "-master.peers=none", "-master.volumeSizeLimitMB=256",
		"-volume.port="+ports[4], "-volume.port.grpc="+ports[5], "-volume.max=200", "-volume.minFreeSpace=0",
		"-filer.port="+ports[6], "-filer.port.grpc="+ports[7], "-filer.localSocket="+filepath.Join(dir, "filer.sock"))
	var log bytes.Buffer
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, &log, &log
	cmd.Env = []string{"HOME=" + dir, "TMPDIR=" + dir}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} // for a test that panics or times out
	running, ended := context.WithCancel(context.Background())
	started := make(chan error)
	go func() {
		defer ended()
		runtime.LockOSThread() // Pdeathsig follows the thread
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait()
		}
	}()
	if err := <-started; err != nil {
		return err
	}
	stop := func() {
		_ = cmd.Process.Kill()
		<-running.Done()
		for part, port := range map[string]string{"s3": ports[1], "master": ports[3], "volume": ports[5], "filer": ports[7]} {
			_ = os.Remove("/tmp/seaweedfs-" + part + "-grpc-" + port + ".sock") // no flag moves these
		}
	}
	if err := s.awaitBucket(running); err != nil {
		stop()
		return fmt.Errorf("starting SeaweedFS: %w\n%s", err, log.Bytes()[max(0, log.Len()-4096):])
	}
	t.Cleanup(stop)
	return nil
}

// awaitBucket returns once the bucket has taken an object twice. The first needs every part of the server, and after it
// this version of SeaweedFS holds all writes until it is 15 s old.
func (s *Server) awaitBucket(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	client, err := minio.New(strings.TrimPrefix(s.Endpoint, "http://"), &minio.Options{
		Creds: credentials.NewStaticV4(s.Credentials.AccessKeyID, s.Credentials.SecretAccessKey, ""), Region: "us-east-1", MaxRetries: 1,
	})
	if err != nil {
		return err
	}
	const probe, size = "probe", 64 << 10
	for written := 0; wake.Sleep(ctx, 100*time.Millisecond); {
		made := client.MakeBucket(ctx, s.Bucket, minio.MakeBucketOptions{}) // which fails the second time
		_, err = client.PutObject(ctx, s.Bucket, probe, io.LimitReader(rand.Reader, size), size, minio.PutObjectOptions{})
		if err == nil {
			written++
		}
		if written == 2 {
			return client.RemoveObject(ctx, s.Bucket, probe, minio.RemoveObjectOptions{})
		}
		err = errors.Join(made, err)
	}
	return errors.Join(ctx.Err(), err)
}

// Location names a prefix of the server's bucket.
func (s *Server) Location(prefix string) bucket.Location {
	return bucket.Location{URL: "s3://" + s.Bucket + "/" + prefix, Endpoint: s.Endpoint}
}

// Open opens a prefix of the server's bucket.
func (s *Server) Open(t testing.TB, prefix string) bucket.Bucket {
	t.Helper()
	b, err := bucket.Open(s.Location(prefix), func(context.Context) (bucket.Credentials, error) { return s.Credentials, nil })
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// Env returns the variables that lead a program to the server, whatever the test's own environment has.
func (s *Server) Env() []string {
	return []string{
		"AWS_ENDPOINT_URL=" + s.Endpoint, "AWS_ENDPOINT_URL_S3=", "AWS_CA_BUNDLE=", "AWS_REGION=us-east-1", "AWS_SESSION_TOKEN=",
		"AWS_ACCESS_KEY_ID=" + s.Credentials.AccessKeyID, "AWS_SECRET_ACCESS_KEY=" + s.Credentials.SecretAccessKey, "NO_PROXY=*",
	}
}
