package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"time"
)

// quietFor is how long the operator must not write to count as settled. It is not counted.
const quietFor = 5 * time.Second

var (
	writeCounts = regexp.MustCompile(`(?m)^rest_client_requests_total\{.*method="(?:POST|PUT|PATCH|DELETE)".*\} (\d+)$`)
	peakMemory  = regexp.MustCompile(`VmHWM:\s*(\d+) kB`)
)

// operator is the program in a process of its own, without the lease that it would renew.
type operator struct {
	process         *exec.Cmd
	config, metrics string
}

func startOperator(kubeconfig []byte) (*operator, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	file, err := os.CreateTemp("", "kubeconfig")
	if err != nil {
		return nil, err
	}
	_, err = file.Write(kubeconfig)
	o := &operator{config: file.Name(), metrics: listener.Addr().String()}
	o.process = exec.Command("bin/paceline", "operator", "--importer-image=paceline", "--default-repository", "--log-level=error",
		"--health-address=", "--metrics-address="+o.metrics)
	o.process.Env, o.process.Stderr = append(os.Environ(), "KUBECONFIG="+o.config), os.Stderr
	if err := errors.Join(err, file.Close(), listener.Close()); err != nil {
		return nil, err
	}
	return o, o.process.Start()
}

func (o *operator) stop() {
	_, _, _ = o.process.Process.Kill(), o.process.Wait(), os.Remove(o.config)
}

// writes counts the requests that would change something, refused ones too.
func (o *operator) writes(ctx context.Context) (total int, _ error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+o.metrics+"/metrics", nil)
	if err != nil {
		return 0, err
	}
	response, err := new(http.Transport).RoundTrip(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	for _, match := range writeCounts.FindAllSubmatch(text, -1) {
		n, _ := strconv.Atoi(string(match[1])) // digits
		total += n
	}
	if total == 0 {
		return 0, errors.Join(errors.New("the operator's metrics count no write"), err)
	}
	return total, err
}

// settle returns the seconds from now until status is right and the operator has stopped writing.
func (o *operator) settle(ctx context.Context, right func(context.Context) (bool, error)) (float64, error) {
	began := time.Now()
	if err := await(ctx, right); err != nil {
		return 0, err
	}
	last := time.Now()
	count, err := o.writes(ctx)
	if err != nil {
		return 0, err
	}
	err = await(ctx, func(ctx context.Context) (bool, error) {
		now, err := o.writes(ctx)
		if now != count {
			count, last = now, time.Now()
		}
		return time.Since(last) > quietFor, err
	})
	return last.Sub(began).Round(100 * time.Millisecond).Seconds(), err
}

func (o *operator) peakMiB() (float64, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", o.process.Process.Pid))
	match := peakMemory.FindSubmatch(text)
	if match == nil {
		return 0, errors.Join(errors.New("the operator's memory cannot be read"), err)
	}
	kib, err := strconv.ParseFloat(string(match[1]), 64)
	return math.Round(kib / 1024), err
}
