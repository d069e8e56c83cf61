// Package moves_test interrupts moves and snapshots of a volume at each of their steps, under a guest that verifies all
// that it reads. The agents are real, on disks and a network in memory, in virtual time.
package moves_test
