package csi

import "github.com/paceline-io/paceline/agent"

// Serve finds these methods at run time, and would not notice if one changed.
var _ claimEngine = (*agent.Agent)(nil)
