package agent

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"

	"github.com/paceline-io/paceline/internal/base/record"
)

// The store's ID is kept twice, since every volume of the node goes with it.
var identityFiles = [...]string{"store.json", "store.copy.json"}

type identity struct {
	StoreID string `json:"storeID"`
}

// loadStoreID returns the data folder's random ID, and gives it one if it is new or was wiped.
func (a *Agent) loadStoreID() (string, error) {
	var found identity
	var unsound []string
	for _, name := range identityFiles {
		var read identity
		switch err := record.Read(a.disk, name, &read); {
		case err == nil:
			found = read
		case errors.Is(err, record.ErrDamaged):
			a.log.Warn("Replacing a file", "error", err)
			fallthrough
		case errors.Is(err, fs.ErrNotExist):
			unsound = append(unsound, name)
		default:
			return "", fmt.Errorf("the data folder's identity: %w", err)
		}
	}
	isNew := found.StoreID == ""
	if isNew {
		found.StoreID = rand.Text()
	}
	for _, name := range unsound {
		if err := record.Write(a.disk, name, found); err != nil && isNew { // on a full disk, one copy will do
			return "", fmt.Errorf("the data folder's identity: %w", err)
		}
	}
	return found.StoreID, nil
}
