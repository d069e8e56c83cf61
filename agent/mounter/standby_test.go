package mounter_test

import (
	"testing"

	"golang.org/x/sys/unix"
)

const servesAgain = "this mounter serves again"

// As after a rollback, or the deletion of the new pod, while the old pod is still there.
func TestPredecessorTakesTheMountsBackFromASuccessorThatStops(t *testing.T) {
	n, _, path := mountFile(t, mib)
	file := open(t, path, unix.O_DIRECT)
	for round := range byte(3) {
		successor := n.start(waitVariable + "=1m")
		successor.await(serving)
		wantWorking(t, file, 2*round)
		if round == 0 && n.process.logged(servesAgain) {
			t.Fatal("the mounts were taken from a successor that is well")
		}
		must(t, successor.end(unix.SIGTERM))
		wantWorking(t, file, 2*round+1)
	}
}

func TestPredecessorServesAgainAfterItsSuccessorHasDied(t *testing.T) {
	n, _, _ := mountFile(t, mib)
	successor := n.start()
	successor.await(serving)
	wantMessage(t, successor.end(unix.SIGKILL), "killed")
	eventually(t, "the lost mount is reported", func() bool {
		orphans, err := n.Orphans(t.Context())
		return err == nil && len(orphans) == 1
	})
}
