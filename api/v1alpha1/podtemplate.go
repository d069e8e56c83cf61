package v1alpha1

import (
	"encoding/json"
	"errors"

	corev1 "k8s.io/api/core/v1"
	strict "sigs.k8s.io/json"
)

// PodTemplate is a PodTemplateSpec whose decoding never fails.
//
// The schema of a pod would make the CRD too large for `kubectl apply`, so the API server stores a template
// unchecked. If a malformed one failed to decode, one user's mistake would keep every client from listing
// MultiDeployments. It decodes as an empty template with Malformed set instead, and encodes as it came.
type PodTemplate struct {
	corev1.PodTemplateSpec `json:",inline"`

	// Malformed is nil unless the template could not be decoded.
	Malformed *MalformedTemplate `json:"-"`
}

// MalformedTemplate is a template that has a value of the wrong type, or a field that pods do not have.
type MalformedTemplate struct {
	JSON, Fault string
}

// UnmarshalJSON implements [json.Unmarshaler].
func (t *PodTemplate) UnmarshalJSON(data []byte) error {
	*t = PodTemplate{}
	unknown, err := strict.UnmarshalStrict(data, &t.PodTemplateSpec)
	if fault := errors.Join(append(unknown, err)...); fault != nil {
		*t = PodTemplate{Malformed: &MalformedTemplate{JSON: string(data), Fault: fault.Error()}}
	}
	return nil
}

// MarshalJSON implements [json.Marshaler].
func (t PodTemplate) MarshalJSON() ([]byte, error) {
	if t.Malformed != nil {
		return []byte(t.Malformed.JSON), nil
	}
	return json.Marshal(t.PodTemplateSpec)
}
