package monitor

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/pool"
)

type fakeAgent struct{ err error }

func (a *fakeAgent) Err() error { return a.err }

func (*fakeAgent) Report() pool.Report {
	return pool.Report{Writes: pool.Writes{StalledWrites: 7, FlushTime: 1500 * time.Millisecond, DirtyBytes: 512}}
}

func TestAnswersFollowTheAgent(t *testing.T) {
	var agent *fakeAgent
	h := handler(func() (Agent, bool) { return agent, agent != nil })
	want := func(path string, code int, texts ...string) {
		t.Helper()
		w := httptest.NewRecorder()
		h.ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, path, nil))
		if w.Code != code {
			t.Errorf("%s gave %d, want %d", path, w.Code, code)
		}
		for _, text := range texts {
			if !strings.Contains(w.Body.String(), text) {
				t.Errorf("%s lacks %q:\n%s", path, text, w.Body)
			}
		}
	}
	want("/healthz", http.StatusOK)
	want("/readyz", http.StatusServiceUnavailable)
	want("/metrics", http.StatusOK, "go_goroutines")
	agent = &fakeAgent{}
	want("/readyz", http.StatusOK)
	want("/healthz", http.StatusOK)
	want("/metrics", http.StatusOK, "paceline_write_cache_stalled_writes_total 7", "paceline_write_cache_flush_seconds_total 1.5",
		"# TYPE paceline_write_cache_dirty_bytes gauge", "# TYPE paceline_write_cache_writes_total counter")
	agent.err = errors.New("the sync failed")
	want("/healthz", http.StatusInternalServerError, "the sync failed")
}

func TestEveryMetricIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../../../docs/metrics.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, m := range metricsOf(pool.Report{}) {
		if !strings.Contains(string(page), "`paceline_"+m.name+"`") {
			t.Errorf("docs/metrics.md lacks %s", m.name)
		}
	}
}

// The words of PromQL that the alerts and the dashboard use. Every other word outside braces and brackets is a metric.
var promQL = []string{"and", "sum", "rate", "increase", "delta", "absent", "predict_linear", "up", "label_values", "node"}

func TestAlertsAndDashboardNameOnlyMetricsThatExist(t *testing.T) {
	scrape := httptest.NewRecorder()
	handler(func() (Agent, bool) { return &fakeAgent{}, true }).ServeHTTP(scrape, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", nil))
	queries := regexp.MustCompile(`(?m)^ *expr: (.*)$|"expr": "((?:[^"\\]|\\.)*)"|"query": "(label_values[^"]*)"`)
	selectors, words := regexp.MustCompile(`\{[^}]*\}|\[[^]]*\]`), regexp.MustCompile(`[A-Za-z_:][\w:]*`)
	for file, least := range map[string]int{"rules.yaml": 10, "dashboard.json": 20} {
		text, err := os.ReadFile("../../../config/monitoring/" + file)
		if err != nil {
			t.Fatal(err)
		}
		named := 0
		for _, query := range queries.FindAllStringSubmatch(string(text), -1) {
			for _, word := range words.FindAllString(selectors.ReplaceAllString(strings.Join(query[1:], ""), ""), -1) {
				if slices.Contains(promQL, word) || strings.HasPrefix(word, "paceline_repository_") { // the operator's tests check its own
					continue
				}
				if named++; !strings.Contains(scrape.Body.String(), "\n"+word+" ") {
					t.Errorf("%s names %s, which an agent does not serve", file, word)
				}
			}
		}
		if named < least {
			t.Errorf("only %d metrics were found in %s", named, file)
		}
	}
}
