package volume

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"slices"
	"sync"
)

var (
	errSessionEnded = errors.New("the session has ended")
	errNoUser       = errors.New("the volume has been given to another node")
)

// session is another node's permission to write.
type session struct{ node, token string }

// sessions has, at a volume's home, the one session of each node that forwards to it. They change only while writes are held.
type sessions struct {
	mu     sync.Mutex
	tokens map[string]string // by node
}

func (s *sessions) has(one session) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return one.token != "" && s.tokens[one.node] == one.token
}

// keep ends the sessions of all other nodes.
func (s *sessions) keep(nodes []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.tokens, func(node, _ string) bool { return !slices.Contains(nodes, node) })
}

func (s *sessions) replace(node string) (token string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tokens == nil {
		s.tokens = map[string]string{}
	}
	s.tokens[node] = rand.Text()
	return s.tokens[node]
}

// startSession ends a node's earlier session, once the writes that are under way have ended.
func (v *Volume) startSession(ctx context.Context, node string) (token string, err error) {
	err = with(ctx, v.writers, all, func() error {
		st := v.state.Load()
		if err := st.serves(); err != nil {
			return err
		}
		if st.Spec.Claim != "" && !slices.Contains(st.Users, node) {
			return errNoUser
		}
		token = v.sessions.replace(node)
		return nil
	})
	return token, err
}
