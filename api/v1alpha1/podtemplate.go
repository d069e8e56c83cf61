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
// MultiDeployments. It decodes as an empty template instead, Err names the fault, and it encodes as it came.
type PodTemplate struct {
	corev1.PodTemplateSpec `json:",inline"`

	malformed, fault string
}

// Err says why the template could not be decoded. A field that pods do not have is a fault.
func (t PodTemplate) Err() error {
	if t.fault == "" {
		return nil
	}
	return errors.New(t.fault)
}

// UnmarshalJSON implements [json.Unmarshaler].
func (t *PodTemplate) UnmarshalJSON(data []byte) error {
	*t = PodTemplate{}
	unknown, err := strict.UnmarshalStrict(data, &t.PodTemplateSpec)
	if fault := errors.Join(append(unknown, err)...); fault != nil {
		*t = PodTemplate{malformed: string(data), fault: fault.Error()}
	}
	return nil
}

// MarshalJSON implements [json.Marshaler].
func (t PodTemplate) MarshalJSON() ([]byte, error) {
	if t.fault != "" {
		return []byte(t.malformed), nil
	}
	return json.Marshal(t.PodTemplateSpec)
}
