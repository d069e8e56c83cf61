package kubesync

import (
	"math/rand/v2"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/types"
)

// withdrawalSpread, times the number of nodes, is the time over which a pool's agents confirm a deletion. Each write is sent
// to every agent, so a pool makes ten a second whatever its size. In a large one the operator looks at the pods instead,
// and the image is mostly gone before an agent's turn has come.
const withdrawalSpread = 100 * time.Millisecond

// withdrawals paces the writes that would only confirm a deletion. Any other write takes the confirmation along.
type withdrawals struct {
	at time.Time // zero while there is nothing to confirm
}

// due reports whether it is time to write. An image that has merely left the list is worth no write.
func (w *withdrawals) due(withdrawn, sent []types.UID, nodes int) bool {
	if !slices.ContainsFunc(withdrawn, func(id types.UID) bool { return !slices.Contains(sent, id) }) {
		w.at = time.Time{}
		return false
	}
	if w.at.IsZero() {
		w.at = time.Now().Add(rand.N(time.Duration(max(nodes, 1)) * withdrawalSpread))
	}
	return !time.Now().Before(w.at)
}
