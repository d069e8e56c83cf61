package pool

// BootEnd says what ended a boot.
type BootEnd string

const (
	// EndReady is the instance being ready. Such a boot runs from the creation or publishing of its volume. The others
	// run from the guest's first read.
	EndReady BootEnd = ""
	// EndGuestAgent is the connection of the guest's agent.
	EndGuestAgent BootEnd = "GuestAgent"
	// EndQuiet is the last read before a long time without one.
	EndQuiet BootEnd = "Quiet"
	// EndTimeLimit is the last read of a guest that was still reading when its time ran out.
	EndTimeLimit BootEnd = "TimeLimit"
)

// InstanceEvent is what a control plane has learnt of an instance, and bears on the end of its boot.
type InstanceEvent int

const (
	// PodReady ends the boot of a pod that has read its volume. A pod that has not is followed like a guest.
	PodReady InstanceEvent = iota + 1
	// GuestStarting says that the instance is a virtual machine, whose pod's readiness says nothing of its boot.
	GuestStarting
	// GuestAgentConnected ends the boot of a virtual machine.
	GuestAgentConnected
	// GuestMigrated says that the virtual machine has booted elsewhere, so there is nothing to record or to time.
	GuestMigrated
)
