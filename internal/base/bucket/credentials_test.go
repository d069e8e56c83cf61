package bucket_test

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paceline-io/paceline/internal/base/bucket"
)

// echoIdentity serves, as every object, the key ID and the token that the request had.
func echoIdentity(t *testing.T, credentials func(context.Context) (bucket.Credentials, error)) func() string {
	b, err := bucket.Open(serve(t, func(w http.ResponseWriter, r *http.Request) {
		_, scope, _ := strings.Cut(r.Header.Get("Authorization"), "Credential=")
		id, _, _ := strings.Cut(scope, "/")
		sendObject(w, id+" "+r.Header.Get("X-Amz-Security-Token"))
	}), credentials)
	must(t, err)
	return func() string {
		got, err := b.Get(t.Context(), "key")
		if err != nil {
			return err.Error()
		}
		return string(got)
	}
}

func clearEnvironment(t *testing.T) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			t.Setenv(name, "")
		}
	}
}

func TestCredentialsAreAskedForEachRequest(t *testing.T) {
	var asked atomic.Int64
	identity := echoIdentity(t, func(context.Context) (bucket.Credentials, error) {
		return bucket.Credentials{AccessKeyID: fmt.Sprint("id", asked.Add(1)), SecretAccessKey: "key"}, nil
	})
	if first, second := identity(), identity(); first == second || !strings.HasPrefix(second, "id") {
		t.Errorf("got %q, and then %q", first, second)
	}
}

func TestKeysFromTheEnvironment(t *testing.T) {
	clearEnvironment(t)
	identity := echoIdentity(t, nil)
	t.Setenv("AWS_ACCESS_KEY_ID", "id")
	if got := identity(); !strings.Contains(got, "lack the access key's ID or its secret") {
		t.Errorf("with half of the keys: %s", got)
	}
	t.Setenv("AWS_SECRET_ACCESS_KEY", "key")
	t.Setenv("AWS_SESSION_TOKEN", "token")
	if got := identity(); got != "id token" {
		t.Errorf("got %s", got)
	}
}

func TestPodIdentity(t *testing.T) {
	for name, c := range map[string]struct{ endpoint, tokenFile, answer string }{
		"web identity": {"AWS_ENDPOINT_URL_STS", "AWS_WEB_IDENTITY_TOKEN_FILE", `<AssumeRoleWithWebIdentityResponse xmlns="https://sts.amazonaws.com/doc/2011-06-15/">
			<AssumeRoleWithWebIdentityResult><Credentials><AccessKeyId>id</AccessKeyId><SecretAccessKey>key</SecretAccessKey>
			<SessionToken>for-%s</SessionToken><Expiration>%s</Expiration></Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>`},
		"container": {"AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
			`{"AccessKeyId": "id", "SecretAccessKey": "key", "Token": "for-%s", "Expiration": "%s"}`},
	} {
		t.Run(name, func(t *testing.T) {
			clearEnvironment(t)
			issuer := serve(t, func(w http.ResponseWriter, r *http.Request) {
				switch token := r.FormValue("WebIdentityToken") + r.Header.Get("Authorization"); token {
				case "short":
					fmt.Fprintf(w, c.answer, token, time.Now().Add(-time.Second).Format(time.RFC3339))
				case "long":
					fmt.Fprintf(w, c.answer, token, time.Now().Add(time.Hour).Format(time.RFC3339))
				case "SECRET-garbled":
					fmt.Fprintf(w, c.answer, token, token)
				default:
					w.WriteHeader(http.StatusForbidden)
					fmt.Fprintf(w, "<ErrorResponse><Error><Code>AccessDenied</Code><Message>%s</Message></Error></ErrorResponse>", token)
				}
			})
			tokenFile := filepath.Join(t.TempDir(), "token")
			t.Setenv(c.endpoint, issuer.Endpoint)
			t.Setenv(c.tokenFile, tokenFile)
			t.Setenv("AWS_ROLE_ARN", "arn:aws:iam::0:role/test")
			identity := echoIdentity(t, nil)
			for _, step := range []struct{ token, want string }{
				{"SECRET", "answered 403 AccessDenied"},
				{"SECRET-garbled", "holds no credentials"},
				{"short", "id for-short"},
				{"long", "id for-long"},   // the last have expired
				{"SECRET", "id for-long"}, // these have not
			} {
				must(t, os.WriteFile(tokenFile, []byte(step.token), 0o600))
				if got := identity(); !strings.Contains(got, step.want) || strings.Contains(got, "SECRET") {
					t.Errorf("with token %s: want %q, got %q", step.token, step.want, got)
				}
			}
		})
	}
}
