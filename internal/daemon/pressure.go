package daemon

import (
	"os"
	"strconv"
	"strings"
	"time"
)

// queued returns for how long some task on the machine has waited for a processor, or 0 on a kernel that does not say.
func queued() time.Duration {
	text, _ := os.ReadFile("/proc/pressure/cpu")
	return parsePressure(string(text))
}

// parsePressure reads the line "some avg10=… avg60=… avg300=… total=MICROSECONDS".
func parsePressure(text string) time.Duration {
	line, _, _ := strings.Cut(text, "\n")
	_, total, _ := strings.Cut(line, " total=")
	microseconds, _ := strconv.ParseInt(total, 10, 64)
	return time.Duration(microseconds) * time.Microsecond
}
