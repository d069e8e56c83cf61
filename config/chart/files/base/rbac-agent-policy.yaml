# A role cannot tie an agent to its own StorageNode. The token of a pod names its node, so a policy can.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: paceline-agent
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [paceline.io]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [storagenodes, storagenodes/status]
  matchConditions:
    - name: agents
      expression: request.userInfo.username.matches('^system:serviceaccount:[^:]+:paceline-agent$')
  validations:
    - expression: request.userInfo.?extra[?'authentication.kubernetes.io/node-name'].orValue([]) == [object.metadata.name]
      message: an agent may write only the StorageNode of its own node
      reason: Forbidden
    - expression: >-
        oldObject == null ||
        ['repository', 'role', 'certificate', 'awaySince', 'lost', 'conditions', 'observedGeneration'].all(field,
          dyn(object).?status[?field] == dyn(oldObject).?status[?field])
      message: an agent may not write the operator's part of the status
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: paceline-agent
spec:
  policyName: paceline-agent
  validationActions: [Deny]
