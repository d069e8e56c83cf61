// Package kubevirt pins KubeVirt's API types, from which the script crds makes resource definitions for tests.
package kubevirt

import (
	_ "kubevirt.io/api/core/v1"       // VirtualMachine and VirtualMachineInstance
	_ "kubevirt.io/api/pool/v1alpha1" // VirtualMachinePool
)
