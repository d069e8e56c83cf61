package peer

// Custodian is the first release's name for [ReplicaVerifier].
//
// Deprecated: Use ReplicaVerifier.
type Custodian = ReplicaVerifier

// Standing is the first release's name for [RebalanceStatus].
//
// Deprecated: Use RebalanceStatus.
type Standing = RebalanceStatus

// Uses is the first release's name for [GCRoots].
//
// Deprecated: Use GCRoots.
type Uses = GCRoots

// Interest is the first release's name for [HintSubscription].
//
// Deprecated: Use HintSubscription.
type Interest = HintSubscription
